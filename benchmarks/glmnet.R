# glmnet's side of the races. Arguments: a folder of raw doubles, the family, and a budget in seconds.
# With a file of alphas it fits that lasso path; without one it runs cv.glmnet.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
read <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)

y <- read("y")
X <- read("X")
dim(X) <- c(length(y), length(X) / length(y))
alphas <- if (file.exists(path("alphas"))) read("alphas")

seconds <- c()
while (length(seconds) < 2 || (length(seconds) < 5 && sum(seconds) < as.numeric(arguments[3]))) {
  start <- Sys.time()
  fit <- if (is.null(alphas)) {
    cv.glmnet(X, y, family = arguments[2])
  } else {
    glmnet(X, y, family = arguments[2], lambda = alphas, standardize = FALSE)
  }
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
if (!is.null(alphas)) writeBin(as.vector(as.matrix(coef(fit))), path("coefs"))
cat(min(seconds))

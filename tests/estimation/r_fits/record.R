# Writes the tables and R's fits that test_as_in_r.py reads. Run it in this directory: Rscript record.R
# heart: Crowley and Hu, "Covariance analysis of heart transplant survival data", from R's survival.
# housing: Madsen, "Statistical analysis of multiple contingency tables. Two examples", from R's MASS.
library(survival); library(MASS); library(sandwich)

set.seed(1)
n <- 120
made <- data.frame(x = round(rnorm(n), 2), z = round(rlnorm(n), 2), g = sample(c("a", "b", "c"), n, TRUE),
                   id = sample(25, n, TRUE), set = rep(1:30, each = 4), case = rep(c(1, 0, 0, 0), 30))
made <- within(made, {
  x <- x + case
  y <- round(x + z * rnorm(n), 2)
  count <- rnbinom(n, 3, mu = exp(1 + x / 2))
  hits <- rbinom(n, 6, plogis(x - 0.5 + rnorm(n)))
  event <- rbinom(n, 1, plogis(x))
  amount <- round(rgamma(n, 3, 3 / exp(x / 2)), 3)
  grade <- findInterval(x + rlogis(n), c(-1, 0, 1))
})
heart$age <- round(heart$age, 3); heart$year <- round(heart$year, 3)
for (name in c("made", "heart", "housing")) write.csv(get(name), paste0(name, ".csv"), row.names = FALSE, quote = FALSE)

fits <- list()
keep <- function(name, model, covariance = vcov(model), ...) {
  fits[[name]] <<- list(params = unname(c(coef(model), model$zeta)), bse = unname(sqrt(diag(covariance))), ...)
}
tight <- list(epsilon = 1e-13, maxit = 100)
models <- list(
  gaussian = lm(y ~ x + z + g, made),
  binomial = glm(event ~ x + z + g, binomial, made, control = tight),
  probit = glm(event ~ x + z + g, binomial("probit"), made, control = tight),
  quasibinomial = glm(cbind(hits, 6 - hits) ~ x + z + g, quasibinomial, made, control = tight),
  poisson = glm(count ~ x + z + g, poisson, made, control = tight),
  quasipoisson = glm(count ~ x + z + g, quasipoisson, made, control = tight),
  gamma = glm(amount ~ x + z + g, Gamma("log"), made, control = tight)
)
# On a glm itself, vcovCL applies the transpose of each cluster's hat matrix, so its HC3 is no jackknife.
last_step <- function(model) {
  if (!inherits(model, "glm")) return(model)
  root <- sqrt(weights(model, "working"))
  lm(I(root * (predict(model) + residuals(model, "working"))) ~ 0 + I(root * model.matrix(model)))
}
for (name in names(models)) {
  model <- models[[name]]
  keep(name, model)
  keep(paste(name, "cluster"), model, vcovCL(model, ~id))
  for (kind in c("HC0", "HC1", "HC2", "HC3")) {
    keep(paste(name, kind), model, vcovHC(model, kind))
    of <- if (kind %in% c("HC2", "HC3")) last_step(model) else model
    keep(paste(name, "cluster", kind), model, vcovCL(of, made$id, type = kind))
  }
}

ordinal <- function(name, model, ...) keep(name, model, ..., llf = logLik(model)[1], mean = unname(fitted(model)[1:3, ]))
ordinal("housing", polr(Sat ~ Infl + Type + Cont, housing, Freq, Hess = TRUE, control = list(reltol = 1e-14)))
model <- polr(ordered(grade) ~ x + z + g, made, Hess = TRUE, control = list(reltol = 1e-14))
ordinal("ordinal cluster", model, vcovCL(model, ~id))

cox <- function(name, model, ...) keep(name, model, llf = model$loglik[2], concordance = model$concordance[["concordance"]], ...)
cox("heart", coxph(Surv(start, stop, event) ~ age + year + surgery + transplant, heart))
cox("heart cluster", coxph(Surv(start, stop, event) ~ age + year + surgery + transplant + cluster(id), heart))
model <- coxph(Surv(start, stop, event) ~ age + year + transplant + strata(surgery), heart)
curves <- sapply(c(1, 3, 172), function(row) summary(survfit(model, heart[row, ]), c(30, 100, 300))$surv)
cox("heart strata", model, survival = t(curves))
rounded <- transform(heart, start = (age + start / 10) - age, stop = (age + stop / 10) - age)
model <- coxph(Surv(start, stop, event) ~ age + year + surgery + transplant, rounded)
cox("heart rounded", model, martingale = unname(residuals(model)[1:12]),
    survival = summary(survfit(model, rounded[1, ]), c(0.55, 4.05, 10.05))$surv)
exposed <- list(
  poisson = glm(I(count / z) ~ x, quasipoisson, made, z, control = tight),
  binomial = glm(I(hits / 6) ~ x, binomial, made, rep(6, n), control = tight)
)
for (name in names(exposed)) {
  model <- exposed[[name]]
  keep(paste(name, "exposed"), model, pearson = unname(residuals(model, "pearson")[1:6]), deviance = unname(residuals(model)[1:6]))
}
cox("matched", clogit(case ~ x + z + g + strata(set), made, method = "efron"))

# Reading a model. R's Cox model has its own rule for weights, so a weight of 2 is given as the row twice.
made$w <- rep(c(1, 2, 3, 1), 30); heart$w <- rep(c(1, 2), 86); heart$band <- cut(heart$age, c(-40, -5, 3, 20))
twice <- function(data) data[rep(seq_len(nrow(data)), data$w), ]
tests <- function(table, statistic) {
  table <- as.data.frame(table)
  table <- table[!rownames(table) %in% c("<none>", "strata(surgery)"), ]
  list(term = I(rownames(table)), df = I(table[[grep("^[Dd]f$", names(table))]]), statistic = I(table[[statistic]]), pvalue = I(table[[ncol(table)]]))
}
right <- ~ splines::ns(x, knots = c(0, 1)) + log(z) * g + offset(id / 50)
families <- list(gaussian = list("y", gaussian), binomial = list("event", binomial), poisson = list("count", poisson),
                 quasipoisson = list("count", quasipoisson), gamma = list("amount", Gamma("log")),
                 quasibinomial = list("cbind(hits, 6 - hits)", quasibinomial))
for (name in c(names(families), "negbin")) {
  formula <- update(right, paste(if (name == "negbin") "count" else families[[name]][[1]], "~ ."))
  model <- if (name == "negbin") glm.nb(formula, twice(made), control = glm.control(1e-12, 100))
           else glm(formula, families[[name]][[2]], twice(made), control = tight)
  by_f <- !name %in% c("binomial", "poisson", "negbin")
  parts <- predict(model, made[1:3, ], type = "terms", se.fit = TRUE)
  fits[[paste(name, "read")]] <- list(drop1 = tests(drop1(model, test = if (by_f) "F" else "LRT"), if (by_f) "F value" else "LRT"),
                                      terms = unname(parts$fit), errors = unname(parts$se.fit))
}
fits[["housing read"]] <- list(drop1 = tests(drop1(polr(Sat ~ Infl + Type + Cont, housing, Freq, control = list(reltol = 1e-14)), test = "Chisq"), "LRT"))
models <- list(
  plain = coxph(Surv(stop, event) ~ band + year + surgery, heart),
  "strata weights" = coxph(Surv(start, stop, event) ~ band + year + transplant + strata(surgery), twice(heart)),
  ties = coxph(Surv(ceiling(stop / 60), event) ~ band + year + strata(surgery), twice(heart))
)
for (name in names(models)) {
  model <- models[[name]]
  times <- c(0.5, 30, 100, 300) / (if (name == "ties") 30 else 1)
  ends <- do.call(rbind, lapply(c(1, 3, 172), function(row) with(summary(survfit(model, heart[row, ]), times), cbind(lower, upper))))
  fits[[paste("cox", name, "read")]] <- list(drop1 = tests(drop1(model, test = "Chisq"), "LRT"), zph = tests(cox.zph(model)$table, "chisq"),
                                             times = times, ends = unname(ends))
}
model <- coxph(Surv(stop, event) ~ age + year, heart)
fits[["cox centred"]] <- c(lapply(predict(model, heart[1:3, ], se.fit = TRUE), unname), concordance_error = model$concordance[["std"]])

lines <- sapply(fits, jsonlite::toJSON, digits = I(8), auto_unbox = TRUE)
writeLines(c("{", paste0('"', names(fits), '":', lines, collapse = ",\n"), "}"), "fits.json")

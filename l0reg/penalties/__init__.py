"""Each penalty's value and thresholding rule."""

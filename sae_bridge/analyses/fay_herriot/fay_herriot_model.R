# From the input rows and the options to a Fay-Herriot model's data, on the model's scale.
include("terms.R")

quarter_turn <- function(eta) pmin(pmax(eta, 0), pi / 2)

# `slope` is the derivative of `back` at the direct estimate; `mean` is the mean of `back` over N(eta, v).
transform <- switch(option$transform,
  none = list(to = identity, back = identity, slope = function(d) 1),
  log = list(to = log, back = exp, slope = identity, mean = function(eta, v) exp(eta + v / 2)),
  logit = list(to = qlogis, back = plogis, slope = function(d) d * (1 - d), mean = Vectorize(function(eta, v) {
    integrate(function(z) plogis(eta + sqrt(v) * z) * dnorm(z), -12, 12, rel.tol = 1e-10, abs.tol = 0)$value
  })),
  arcsine = list(to = function(d) asin(sqrt(d)), back = function(eta) sin(quarter_turn(eta))^2,
                 slope = function(d) 2 * sqrt(d * (1 - d)),
                 mean = function(eta, v) (1 - cos(2 * quarter_turn(eta)) * exp(-2 * v)) / 2)
)

# By the delta method. Variances that Python smoothed are taken as given.
sampling_variances <- function(direct, rows) {
  if (!is.null(rows$smoothed)) return(rows$smoothed)
  n <- rows$sample_size
  given <- if (!is.null(rows$se)) rows$se^2 else if (!is.null(rows$variance)) rows$variance else direct * (1 - direct) / n
  psi <- given / transform$slope(direct)^2
  if (option$transform != "arcsine" || is.null(n)) return(psi)
  # Where the variance is 0, or only rounding error, that of a binomial's arcsine stands in.
  zero <- given <= 1e-12 * median(given[which(given > 0 & !is.na(direct))]) | !is.finite(psi)
  ifelse(zero, 1 / (4 * n), psi)
}

# `components` are Python's variance parameters, and `unit` is a typical standard error.
read_model <- function(number = 1, spatial = !is.null(input$links)) {
  rows <- input$rows
  terms <- read_formula(paste0("formula", number))
  seen <- !is.na(terms$y)
  psi <- sampling_variances(terms$y, rows)
  W <- NULL
  if (spatial) {
    W <- matrix(0, nlevels(rows$area), nlevels(rows$area))
    W[cbind(input$links$from, input$links$to)] <- input$links$weight
    W <- W / pmax(rowSums(W), .Machine$double.xmin)
  }
  timed <- !is.null(rows$step)
  list(y = transform$to(terms$y), X = terms$X, psi = psi, seen = seen, unit = sqrt(median(psi[seen])), W = W,
       area = as.integer(rows$area), step = if (timed) rows$step else numeric(nrow(rows)), timed = timed,
       independent = !spatial && !timed, components = unlist(input[[paste0("components", number)]]))
}

# The sampled rows, for metafor, whose stopping rules are absolute.
in_units <- function(model) {
  with(model, list(y = y[seen] / unit, psi = psi[seen] / unit^2, X = unname(X[seen, , drop = FALSE])))
}

# A simultaneous autoregression over the map, plus an AR(1) in each area (Marhuenda, Molina and Morales 2013).
effect_covariance <- function(model, components) {
  part <- function(...) c(components[intersect(c(...), names(components))], 0)[[1]]
  if (model$independent) return(diag(part("sigma2"), length(model$y)))
  same_area <- outer(model$area, model$area, "==")
  in_space <- if (is.null(model$W)) same_area
              else tcrossprod(solve(diag(nrow(model$W)) - part("rho", "rho1") * model$W))[model$area, model$area]
  in_time <- same_area * part("rho2")^abs(outer(model$step, model$step, "-")) / (1 - part("rho2")^2)
  part("sigma2", "sigma21") * in_space + part("sigma22") * in_time
}

criteria <- function(fit, model) {
  costs <- c(aic = 2, bic = log(sum(model$seen)), kic = 3)
  costs * (ncol(model$X) + length(fit$components)) - 2 * fit$loglik
}

# A variance near 0 is measured against the smallest sampling variance, and a correlation against 1.
component_scale <- function(components, model) {
  ifelse(startsWith(names(components), "rho"), 1, components + min(model$psi[model$seen]) / 100)
}

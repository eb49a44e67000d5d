# Areas linked by a map, by time, or by both. Every parameter vector is a variance and its correlation,
# then, with occasions, those of the area-by-time effect. A correlation that is not in the model stays at 0.
include("mixed_model.R")

correlation_limit <- 0.999

# Simultaneous autoregression: S = [(I - rho W)'(I - rho W)]^-1 and its derivatives in rho.
sar <- function(rho, W) tcrossprod(solve(diag(nrow(W)) - rho * W))
sar_derivatives <- function(rho, W, second = FALSE) {
  S <- sar(rho, W)
  A <- W + t(W) - 2 * rho * crossprod(W)
  first <- S %*% A %*% S
  list(S = S, first = first, second = if (second) 2 * (first %*% A - S %*% crossprod(W)) %*% S)
}

# Small data can have several peaks, and are cheap to climb from many places.
start_correlations <- function(rows) if (rows <= 150) c(-0.95, 0, 0.95) else 0

spatial_effects <- function(model, size) {
  W <- model$W[model$area, model$area]
  list(
    G = function(theta) theta[1] * sar(theta[2], W),
    dG = function(theta) with(sar_derivatives(theta[2], W), list(S, theta[1] * first)),
    d2G = function(theta) {
      with(sar_derivatives(theta[2], W, TRUE), matrix(list(0 * S, first, first, theta[1] * second), 2))
    },
    names = c("sigma2", "rho"), lower = c(0, -correlation_limit), upper = c(Inf, correlation_limit),
    unit = c(size, 1), starts = lapply(start_correlations(nrow(W)), function(rho) c(size * (1 - abs(rho)), rho))
  )
}

# Marhuenda, Molina and Morales (2013); without a map, Rao and Yu (1994).
space_time_effects <- function(model, size) {
  area <- model$area
  same_area <- outer(area, area, "==")
  lag <- abs(outer(model$step, model$step, "-"))
  limit <- c(!is.null(model$W), model$autoregressive) * correlation_limit
  W <- if (is.null(model$W)) matrix(0, max(area), max(area)) else model$W
  in_time <- function(rho) same_area * rho^lag / (1 - rho^2)
  rho <- expand.grid(lapply(limit, function(one) unique(one * start_correlations(length(area)))))
  list(
    G = function(theta) theta[1] * sar(theta[2], W)[area, area] + theta[3] * in_time(theta[4]),
    dG = function(theta) {
      space <- sar_derivatives(theta[2], W)
      rho <- theta[4]
      slope <- (same_area * lag * rho^pmax(lag - 1, 0) + 2 * rho * in_time(rho)) / (1 - rho^2)
      list(space$S[area, area], theta[1] * space$first[area, area], in_time(rho), theta[3] * slope)
    },
    names = c("sigma21", "rho1", "sigma22", "rho2"), unit = c(size, 1, size, 1),
    lower = c(0, -limit[1], 0, -limit[2]), upper = c(Inf, limit[1], Inf, limit[2]),
    starts = Map(function(a, b) c(size * (1 - abs(a)) / 2, a, size * (1 - abs(b)) / 2, b), rho[[1]], rho[[2]])
  )
}

area_effects <- function(model) {
  seen <- !is.na(model$y)
  size <- mean(lm.fit(model$X[seen, , drop = FALSE], model$y[seen])$residuals^2) + min(model$psi[seen])
  if (is.null(model$step)) spatial_effects(model, size / 2) else space_time_effects(model, size / 2)
}

fit_correlated <- function(model, method) {
  effects <- area_effects(model)
  fit <- fit_mixed(model$y, model$X, model$psi, effects, method == "reml")
  correlation <- seq_along(fit$theta) %% 2 == 0
  idle <- correlation & c(1, head(fit$theta, -1)) == 0
  fit$theta[idle] <- 0
  in_model <- effects$upper > 0
  # A correlation whose variance is 0, or which is at its limit, counts as known.
  estimated <- in_model & !idle & !(correlation & abs(fit$theta) >= correlation_limit)
  parts <- mse_parts(fit, model$X, model$psi, effects, estimated, method == "reml")
  if (max(parts$effect_variance) > 1e8 * min(model$psi, na.rm = TRUE)) {
    note("The effects' variance is over 1e8 times a sampling variance. R's dense formulas keep few digits there.")
  }
  plain <- with(parts, g1 + g2 + 2 * g3_ml)
  corrected <- with(parts, g1 + g2 + 2 * g3 - g4 + g5)
  guarded <- corrected < plain / 2 | corrected > 2 * plain
  c(fit[c("beta", "estimate", "loglik", "reml")], parts[c("g1", "gamma", "effect_variance")], list(
    components = setNames(fit$theta, effects$names)[in_model], beta_se = sqrt(diag(fit$Q)),
    synthetic = drop(model$X %*% fit$beta), mse = ifelse(guarded, plain, corrected), guarded = guarded,
    on_boundary = any(in_model & !estimated) || any(fit$theta[!correlation] == 0)
  ))
}

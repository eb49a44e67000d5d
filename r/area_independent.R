# Independent areas. V is diagonal, so these are weighted regressions. Rows where y is NA are predicted.

# The fit for a given sigma2. w is 0 in an area without a sample.
given_sigma2 <- function(sigma2, y, X, psi) {
  seen <- !is.na(y)
  w <- ifelse(seen, 1 / (sigma2 + psi), 0)
  regression <- .lm.fit(X[seen, , drop = FALSE] * sqrt(w[seen]), y[seen] * sqrt(w[seen]), tol = 0)
  Q <- chol2inv(regression$qr, ncol(X))
  synthetic <- drop(X %*% regression$coefficients)
  residual <- ifelse(seen, y - synthetic, 0)
  gamma <- sigma2 * w
  leverage <- rowSums(X %*% Q * X)
  loglik <- sum(dnorm(residual[seen], sd = 1 / sqrt(w[seen]), log = TRUE))
  list(components = c(sigma2 = sigma2), beta = regression$coefficients, beta_se = sqrt(diag(Q)),
       w = w, residual = residual, leverage = leverage, gamma = gamma, synthetic = synthetic,
       estimate = synthetic + gamma * residual, g1 = sigma2 * (1 - gamma), g2 = (1 - gamma)^2 * leverage,
       effect_variance = rep(sigma2, length(y)),
       loglik = loglik, reml = loglik - sum(log(abs(diag(regression$qr)))))
}

criterion <- function(fit, method) {
  switch(method, ml = fit$loglik, reml = fit$reml, adjusted = fit$reml + log(fit$components[[1]]), fh = 0)
}

# Every root of the estimating equation, and 0; then the one with the highest likelihood.
estimate_sigma2 <- function(y, X, psi, method) {
  equation <- function(sigma2) with(given_sigma2(sigma2, y, X, psi), {
    ml <- (sum(w^2 * residual^2) - sum(w)) / 2
    reml <- ml + sum(w^2 * leverage) / 2
    switch(method, ml = ml, reml = reml, adjusted = reml + 1 / sigma2,
           fh = sum(w * residual^2) - sum(w > 0) + ncol(X))
  })
  top <- 100 * (sum(given_sigma2(0, y, X, psi)$residual^2) + max(psi, na.rm = TRUE))
  grid <- c(0, exp(seq(log(min(psi, na.rm = TRUE) / 1e4), log(top), by = 0.5)))
  values <- vapply(grid, equation, 0)
  roots <- vapply(which(diff(values > 0) < 0), function(i) {
    uniroot(equation, c(max(grid[i], grid[2] * 1e-12), grid[i + 1]), tol = 1e-14 * grid[i + 1])$root
  }, 0)
  candidates <- c(roots, if (values[1] <= 0) 0)
  candidates[which.max(vapply(candidates, function(s) criterion(given_sigma2(s, y, X, psi), method), 0))]
}

# With the second-order MSE of each method (Rao and Molina 2015, section 6.2).
fit_independent <- function(y, X, psi, method) {
  sigma2 <- estimate_sigma2(y, X, psi, method)
  within(given_sigma2(sigma2, y, X, psi), {
    m <- sum(w > 0)
    variance <- if (method == "fh") 2 * m / sum(w)^2 else 2 / sum(w^2)
    bias <- (1 - gamma)^2 * switch(
      method, reml = 0, ml = -sum(w^2 * leverage) / sum(w^2), adjusted = 2 / (sigma2 * sum(w^2)),
      fh = 2 * (m * sum(w^2) - sum(w)^2) / sum(w)^3
    )
    g3 <- (1 - gamma)^2 * w * variance
    guarded <- if (method == "adjusted") g1 < bias else g1 + g2 + 2 * g3 - bias <= 0
    mse <- g2 + 2 * g3 + ifelse(guarded, if (method == "fh") g1 else 0, g1 - bias)
  })
}

# Hierarchical Bayes for independent areas, with flat priors on beta and on sigma2.
include("area_independent.R")
include("mixture.R")

# `fits` are the normal posteriors given the variances, and `weight` their probabilities.
mix_fits <- function(fits, weight, y, X, psi, level) {
  each <- function(name) do.call(cbind, lapply(fits, `[[`, name))
  average <- function(name) drop(each(name) %*% weight)
  areas <- mixture_summary(each("estimate"), sqrt(each("g1") + each("g2")), weight, level)
  beta <- mixture_summary(each("beta"), each("beta_se"), weight, level)
  sigma2 <- unname(average("components"))
  synthetic <- drop(X %*% beta$mean)
  list(components = c(sigma2 = sigma2), gamma = average("gamma"), synthetic = synthetic,
       effect_variance = rep(sigma2, length(y)),
       estimate = areas$mean, mse = areas$variance, g1 = areas$variance,
       lower = areas$lower, upper = areas$upper,
       beta = beta$mean, beta_se = sqrt(beta$variance), beta_lower = beta$lower, beta_upper = beta$upper,
       beta_p = 2 * pmin(beta$below_zero, 1 - beta$below_zero),
       loglik = sum(dnorm(y, synthetic, sqrt(sigma2 + psi), log = TRUE), na.rm = TRUE))
}

# Known sampling variances: a sum over a fine grid in log(sigma2), as far as the mean of sigma2 reaches.
fit_bayes <- function(y, X, psi, level) {
  log_density <- function(t) given_sigma2(exp(t), y, X, psi)$reml + t
  peak <- log(estimate_sigma2(y, X, psi, "adjusted"))
  step <- min(0.1, 0.5 / sqrt(sum(!is.na(y))))
  top <- log_density(peak)
  reach <- function(direction) {
    t <- peak
    while (log_density(t) + max(t - peak, 0) > top - 30) t <- t + 5 * step * direction
    t
  }
  grid <- seq(reach(-1), reach(1), by = step)
  fits <- lapply(exp(grid), given_sigma2, y, X, psi)
  weight <- exp(vapply(fits, `[[`, 0, "reml") + grid - top)
  mix_fits(fits, weight / sum(weight), y, X, psi, level)
}

# You and Chapman (2006): (n - 1) s2 / psi is chi-squared. One Gibbs chain, which keeps every second sweep.
gibbs_chain <- function(y, X, s2, n, kept) {
  seen <- !is.na(y)
  m <- sum(seen)
  basis <- qr.Q(qr(X[seen, , drop = FALSE], tol = 0))
  psi <- s2
  theta <- y[seen] + rnorm(m, sd = sqrt(s2[seen]))
  fits <- list()
  for (sweep in seq_len(200 + 2 * kept)) {
    projected <- crossprod(basis, theta)
    sigma2 <- sum((theta - basis %*% projected)^2) / rchisq(1, m - ncol(X) - 2)
    line <- drop(basis %*% (projected + rnorm(ncol(X), sd = sqrt(sigma2))))
    gamma <- sigma2 / (sigma2 + psi[seen])
    theta <- rnorm(m, line + gamma * (y[seen] - line), sqrt(gamma * psi[seen]))
    psi[seen] <- (((n - 1) * s2)[seen] + (y[seen] - theta)^2) / rchisq(m, n[seen])
    if (sweep > 200 && sweep %% 2 == 0) fits[[length(fits) + 1]] <- given_sigma2(sigma2, y, X, psi)
  }
  fits
}

# The posterior from all the chains, and in `chains` that of each, whose spread gives the Monte Carlo error.
fit_you_chapman <- function(y, X, s2, n, draws, level) {
  set.seed(1)
  chains <- replicate(40, gibbs_chain(y, X, s2, n, min(ceiling(draws / 20), 500)), simplify = FALSE)
  posterior <- function(fits) mix_fits(fits, rep(1 / length(fits), length(fits)), y, X, s2, level)
  c(posterior(do.call(c, chains)), list(chains = lapply(chains, posterior)))
}

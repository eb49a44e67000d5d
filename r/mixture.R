# Mixtures of normal laws, which is what a posterior is once its variances are integrated out.
# `mean` and `sd` have a row for each quantity and a column for each component.

mixture_quantile <- function(p, mean, sd, weight) {
  centre <- drop(mean %*% weight)
  spread <- sqrt(drop((sd^2 + (mean - centre)^2) %*% weight))
  # Chebyshev's inequality brackets the quantile. Newton's steps are taken while they stay inside.
  low <- centre - spread / sqrt(p)
  high <- centre + spread / sqrt(1 - p)
  x <- centre + qnorm(p) * spread
  for (step in 1:100) {
    excess <- drop(pnorm((x - mean) / sd) %*% weight) - p
    if (max(abs(excess)) < 1e-11) break
    high <- ifelse(excess > 0, x, high)
    low <- ifelse(excess > 0, low, x)
    x <- x - excess / drop((dnorm((x - mean) / sd) / sd) %*% weight)
    x <- ifelse(is.finite(x) & x >= low & x <= high, x, (low + high) / 2)
  }
  x
}

mixture_summary <- function(mean, sd, weight, level) {
  centre <- drop(mean %*% weight)
  list(mean = centre, variance = drop((sd^2 + (mean - centre)^2) %*% weight),
       lower = mixture_quantile((1 - level) / 2, mean, sd, weight),
       upper = mixture_quantile((1 + level) / 2, mean, sd, weight),
       below_zero = drop(pnorm(-mean / sd) %*% weight))
}

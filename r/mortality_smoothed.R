# The smoothed method: a binomial model with region, area and change effects, in dense matrices. Given the
# variances it uses Laplace's approximation; the variances are summed over a Gauss-Legendre grid.
include("mixture.R")

# Nodes and weights from the three-term recurrence of a family of polynomials (Golub and Welsch 1969).
gauss_rule <- function(off_diagonal) {
  jacobi <- matrix(0, length(off_diagonal) + 1, length(off_diagonal) + 1)
  jacobi[row(jacobi) == col(jacobi) + 1] <- off_diagonal
  with(eigen(jacobi, symmetric = TRUE), list(x = values, w = vectors[1, ]^2))
}
legendre <- function(n) gauss_rule(seq_len(n - 1) / sqrt(4 * seq_len(n - 1)^2 - 1))
hermite <- function(n) gauss_rule(sqrt(seq_len(n - 1)))

leroux <- function(W, lambda) {
  R <- cov2cor(solve((1 - lambda) * diag(nrow(W)) + lambda * (diag(rowSums(W)) - W)))
  R / (1 - mean(R[upper.tri(R)]))
}

# The logits have the prior N(centre, K). `fixed` is their covariance with terms whose prior variances are `prior`.
laplace <- function(y, n, centre, K, start, fixed = NULL, prior = NULL) {
  log_posterior <- function(a, eta) sum(y * eta + n * plogis(-eta, log.p = TRUE)) - sum(a * (eta - centre)) / 2
  # a is K^-1 (eta - centre), so K need not be inverted.
  a <- 0 * y
  eta <- start
  for (step in 1:200) {
    p <- plogis(eta)
    w <- n * p * (1 - p)
    root <- chol(diag(length(y)) + K * tcrossprod(sqrt(w)))
    shrink <- function(b) b - sqrt(w) * backsolve(root, backsolve(root, sqrt(w) * drop(K %*% b), transpose = TRUE))
    a <- shrink(w * (eta - centre) + y - n * p)
    move <- centre + drop(K %*% a) - eta
    eta <- eta + move / max(1, abs(move))
    if (max(abs(move)) < 1e-6) break
  }
  if (step == 200) stop("Newton's method did not find the mode of the smoothed model")
  found <- list(mode = eta, evidence = log_posterior(a, eta) - sum(log(diag(root))))
  if (is.null(fixed)) return(found)
  with_logits <- cbind(K, fixed)
  variance <- c(diag(K), prior) - colSums(backsolve(root, sqrt(w) * with_logits, transpose = TRUE)^2)
  skew <- -w * (1 - 2 * p) * variance[seq_along(y)] / 2
  c(found, list(mean = drop(crossprod(with_logits, a + shrink(skew))), sd = sqrt(variance)))
}

# Gauss-Legendre nodes in each SD, over the part of [0, 1] where the posterior is not negligible.
posterior_grid <- function(log_density, dimensions) {
  peak <- nlminb(rep(0.2, dimensions), function(sd) -log_density(sd), lower = 1e-6, upper = 1, control = list(rel.tol = 1e-6))
  rule <- legendre(14)
  axes <- lapply(seq_len(dimensions), function(k) {
    fall <- Vectorize(function(sd) -peak$objective - log_density(replace(peak$par, k, sd)))
    edge <- function(end) if (fall(end) <= 14) end else uniroot(function(sd) fall(sd) - 14, sort(c(end, peak$par[k])), tol = 1e-5)$root
    limits <- c(edge(1e-6), edge(1))
    sd <- mean(limits) + diff(limits) / 2 * rule$x
    list(sd = sd, log_weight = log(diff(limits) * rule$w), fall = fall(sd))
  })
  grid <- function(field) as.matrix(expand.grid(lapply(axes, `[[`, field)))
  kept <- rowSums(grid("fall")) < 18
  list(sd = grid("sd")[kept, , drop = FALSE], log_weight = rowSums(grid("log_weight"))[kept])
}

# `deaths` and `size` are effective numbers, with a row for each area and a column for each survey, oldest first.
fit_smoothed <- function(deaths, size, region, covariates, W, level) {
  m <- nrow(size)
  two <- ncol(size) == 2
  area <- c(row(size))
  a <- if (two) c(col(size)) - 1.5 else numeric(m)
  newest <- which(col(size) == ncol(size))
  spread <- if (!is.null(covariates)) apply(covariates, 2, function(x) sqrt(mean((x - mean(x))^2)))
  Z <- cbind(intercept = rep(1, length(area)), if (!is.null(covariates)) scale(covariates, scale = spread)[area, , drop = FALSE],
             change = if (two) a)
  prior <- c(9, rep(1, ncol(Z) - 1))
  fixed <- Z %*% diag(prior, ncol(Z))
  common <- tcrossprod(fixed, Z)
  centre <- qlogis(0.05)

  nodes <- lapply(if (is.null(W)) 0 else c(0, 0.5, 0.8, 0.95), function(lambda) {
    shapes <- Filter(length, list(
      region = if (!length(unique(region)) %in% c(1, m)) outer(region[area], region[area], "=="),
      area = (if (lambda == 0) diag(m) else leroux(W, lambda))[area, area],
      change = if (two) outer(area, area, "==") * tcrossprod(a)
    ))
    # Flat on a variance is a density proportional to the SD; the change's SD is exponential with mean 0.1.
    log_prior <- function(sd) sum(ifelse(names(shapes) == "change", -10 * sd, log(sd)))
    start <- rep(qlogis((sum(deaths) + 0.5) / (sum(size) + 1)), length(area))
    at <- function(sd, ...) {
      fit <- laplace(c(deaths), c(size), centre, Reduce(`+`, Map(`*`, sd^2, shapes), common), start, ...)
      start <<- fit$mode
      fit
    }
    grid <- posterior_grid(function(sd) at(sd)$evidence + log_prior(sd), length(shapes))
    lapply(seq_along(grid$log_weight), function(j) {
      sd <- setNames(grid$sd[j, ], names(shapes))
      fit <- at(sd, fixed, prior)
      c(fit, list(variances = sd^2, lambda = lambda, log_weight = grid$log_weight[j] + fit$evidence + log_prior(sd)))
    })
  })
  each <- function(field) do.call(cbind, lapply(unlist(nodes, recursive = FALSE), `[[`, field))
  weight <- proportions(exp(drop(each("log_weight")) - max(each("log_weight"))))
  means <- each("mean")
  sds <- each("sd")
  logit <- list(mean = centre + means[newest, , drop = FALSE], sd = sds[newest, , drop = FALSE])

  rule <- hermite(20)
  expected <- function(f) Reduce(`+`, Map(function(x, w) w * drop(f(plogis(logit$mean + x * logit$sd)) %*% weight), rule$x, rule$w))
  estimate <- expected(identity)
  limits <- mixture_summary(logit$mean, logit$sd, weight, level)
  terms <- mixture_summary(means[-seq_along(area), , drop = FALSE], sds[-seq_along(area), , drop = FALSE], weight, level)
  list(estimate = estimate, se = sqrt(expected(function(rate) (rate - estimate)^2)),
       lower = pmin(plogis(limits$lower), estimate), upper = pmax(plogis(limits$upper), estimate),
       above = function(threshold) drop(pnorm((logit$mean - qlogis(threshold)) / logit$sd) %*% weight),
       terms = data.frame(term = colnames(Z), estimate = terms$mean, se = sqrt(terms$variance)), covariate_sd = spread,
       spreads = sqrt(drop(each("variances") %*% weight)), lambda = sum(each("lambda") * weight))
}

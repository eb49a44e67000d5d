# The linear mixed model y = X beta + u + e, with Var(u) = G(theta) and Var(e) = diag(psi), by the
# textbook's dense formulas (Rao and Molina 2015, chapter 5). Rows where y is NA are predicted.
# `effects` gives G(theta), its derivatives dG(theta), bounds and starting points for theta, and its `unit`.
# theta holds each effect's variance, then its correlation.

trace_of <- function(A, B) sum(A * t(B))

# Generalised least squares and the best linear predictor, for a given G.
gls <- function(y, X, psi, G) {
  seen <- !is.na(y)
  root <- chol(G[seen, seen] + diag(psi[seen]))
  Vi <- chol2inv(root)
  Xs <- X[seen, , drop = FALSE]
  decomposed <- qr(backsolve(root, Xs, transpose = TRUE), tol = 0)
  Q <- chol2inv(qr.R(decomposed))
  beta <- qr.coef(decomposed, backsolve(root, y[seen], transpose = TRUE))
  residual <- drop(y[seen] - Xs %*% beta)
  Py <- drop(Vi %*% residual)
  loglik <- -(sum(seen) * log(2 * pi) + 2 * sum(log(diag(root))) + sum(residual * Py)) / 2
  ViX <- Vi %*% Xs
  list(beta = beta, Q = Q, Vi = Vi, ViX = ViX, P = Vi - ViX %*% Q %*% t(ViX), Py = Py, seen = seen,
       loglik = loglik, reml = loglik - sum(log(abs(diag(qr.R(decomposed))))),
       estimate = drop(X %*% beta + G[, seen] %*% Py))
}

correlations <- function(limit, count) {
  unique(pmin(pmax(tanh(seq(-1, 1, length.out = count) * atanh(limit)), -limit), limit))
}

# A weak effect can have peaks at any correlation, which a climb that ends at a variance of 0 never sees.
# These are the peaks of the profile over the correlation z[k + 1], with the other effect held.
other_peaks <- function(z, k, deviance, limit) {
  without <- deviance(replace(z, k, 0))
  if (without > deviance(z) + 10) return(list())
  points <- lapply(correlations(limit, 15), function(rho) {
    point <- function(log_variance) replace(z, k + 0:1, c(exp(log_variance), rho))
    point(optimize(function(t) deviance(point(t)), c(2 * log(1 - abs(rho)) - 9, 2), tol = 0.1)$minimum)
  })
  profile <- vapply(points, deviance, 0)
  points[profile < without & profile <= c(Inf, head(profile, -1)) & profile <= c(profile[-1], Inf)]
}

fit_mixed <- function(y, X, psi, effects, restricted) {
  last <- NULL
  at <- function(z) {
    if (!identical(z, last$z)) last <<- c(gls(y, X, psi, effects$G(z * effects$unit)), list(z = z + 0))
    last
  }
  deviance <- function(z) -2 * at(z)[[if (restricted) "reml" else "loglik"]]
  derivatives <- function(z) {
    if (is.null(at(z)$D)) last$D <<- Map(function(D, unit) unit * D[last$seen, last$seen], effects$dG(z * effects$unit), effects$unit)
    last
  }
  gradient <- function(z) {
    fit <- derivatives(z)
    vapply(fit$D, function(D) sum(D * if (restricted) fit$P else fit$Vi) - sum(fit$Py * D %*% fit$Py), 0)
  }
  # The average information (Gilmour, Thompson and Cullis 1995), which follows the ridges near a limit.
  information <- function(z) with(derivatives(z), {
    moved <- sapply(D, `%*%`, Py)
    crossprod(moved, P %*% moved) + diag(1e-10, length(z))
  })
  lower <- effects$lower / effects$unit
  upper <- effects$upper / effects$unit
  climb <- function(z) {
    z <- nlminb(z, deviance, gradient, information, lower = lower, upper = upper, control = list(iter.max = 50))$par
    nlminb(z, deviance, gradient, scale = sqrt(diag(information(z))) + 0.01, lower = lower, upper = upper, control = list(iter.max = 300, eval.max = 500))$par
  }
  best_of <- function(points) points[[which.min(vapply(points, deviance, 0))]]
  z <- best_of(lapply(effects$starts, function(start) climb(start / effects$unit)))
  variances <- seq(1, length(z), by = 2)
  # A climb towards a variance of 0 may stop a rounding error short of it.
  onto_zero <- function(z, k) if (deviance(replace(z, k, 0)) <= deviance(z) + 1e-9) replace(z, k, 0) else z
  for (k in variances) {
    z <- onto_zero(best_of(c(list(z), lapply(other_peaks(z, k, deviance, upper[k + 1]), climb))), k)
    if (z[k] > 0) next
    # A peak too low for that profile still shows in the slope at 0.
    points <- lapply(correlations(upper[k + 1], 41), function(rho) replace(z, k + 1, rho))
    slopes <- vapply(points, function(point) gradient(point)[k] / sqrt(information(point)[k, k]), 0)
    if (min(slopes) < 0) z <- best_of(list(z, climb(points[[which.min(slopes)]])))
  }
  z <- Reduce(onto_zero, variances, z)
  # nlminb stops on the function's value. Newton's steps on the gradient give the remaining digits.
  free <- which(z > lower & z < upper & gradient(z) != 0)
  if (length(free)) {
    moved <- function(part) replace(z, free, part)
    step <- 1e-4 * pmin(z - lower, upper - z, pmax(z, 1))[free]
    curvature <- optimHess(z[free], function(part) deviance(moved(part)),
                           function(part) gradient(moved(part))[free], control = list(ndeps = step))
    for (again in 1:3) {
      better <- moved(z[free] - solve(curvature, gradient(z)[free], tol = 0))
      if (isTRUE(all(better >= lower & better <= upper)) && deviance(z) + 1e-9 > deviance(better)) z <- better
    }
  }
  c(at(z), list(theta = z * effects$unit))
}

# The parts of the MSE (Singh, Shukla and Kundu 2005) when the parameters `estimated` are uncertain. As in
# sae, the information matrix is REML's under ML too. g4 needs `effects$d2G`, and g5 is ML's bias.
# g3_ml takes ML's own information matrix, which keeps it bounded.
mse_parts <- function(fit, X, psi, effects, estimated, restricted) {
  seen <- fit$seen
  G <- effects$G(fit$theta)
  first <- effects$dG(fit$theta)[estimated]
  second <- if (!is.null(effects$d2G)) effects$d2G(fit$theta)[estimated, estimated, drop = FALSE]
  # The prediction error is M u - (I - M) e.
  M <- diag(nrow(X))
  M[, seen] <- M[, seen] - G[, seen] %*% fit$Vi
  M[seen, seen] <- psi[seen] * fit$Vi # the same, without a subtraction that loses digits where G is large
  PD <- lapply(first, function(D) fit$P %*% D[seen, seen])
  MD <- lapply(first, function(D) M %*% D)
  covariance <- solve(sapply(PD, function(A) sapply(PD, trace_of, A)) / 2, tol = 0)
  VD <- lapply(first, function(D) fit$Vi %*% D[seen, seen])
  covariance_ml <- solve(sapply(VD, function(A) sapply(VD, trace_of, A)) / 2, tol = 0)
  g3 <- g3_ml <- g4 <- g5 <- 0
  for (k in seq_along(first)) for (l in seq_along(first)) {
    moved <- rowSums(MD[[k]][, seen] %*% fit$Vi * MD[[l]][, seen])
    g3 <- g3 + covariance[k, l] * moved
    g3_ml <- g3_ml + covariance_ml[k, l] * moved
    if (!is.null(second)) g4 <- g4 + covariance[k, l] * rowSums(M %*% second[[k, l]] * M) / 2
    h <- trace_of(fit$Q, t(fit$ViX) %*% first[[l]][seen, seen] %*% fit$ViX)
    if (!restricted) g5 <- g5 + covariance[k, l] * h * rowSums(MD[[k]] * M) / 2
  }
  list(g1 = rowSums(M * G), g2 = rowSums(M %*% X %*% fit$Q * M %*% X), g3 = g3, g3_ml = g3_ml, g4 = g4, g5 = g5,
       gamma = 1 - diag(M), effect_variance = diag(G))
}

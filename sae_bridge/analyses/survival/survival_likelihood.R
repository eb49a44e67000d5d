# The likelihood sum(w * (log(S(l) - S(u)) - log S(entry))) of the rows `d`, with numerical derivatives.
# Parameters are the intercept, the slopes and the ancillary ones, `a`; `eta` is the linear predictor.

piecewise_rate <- function(a) exp(c(0, a))
piecewise_log_s <- function(t, eta, a) {
  edges <- c(0, option$cuts)
  band <- findInterval(t, edges)
  before <- cumsum(c(0, diff(edges) * head(piecewise_rate(a), -1)))
  -exp(eta) * (before[band] + (t - edges[band]) * piecewise_rate(a)[band])
}

# log S and log f.
upper_tail <- function(p, ...) p(..., lower.tail = FALSE, log.p = TRUE)
distribution <- function(p, density, parameters) {
  list(log_s = function(t, eta, a) do.call(upper_tail, c(list(p, t), parameters(eta, a))),
       log_f = function(t, eta, a) do.call(density, c(list(t), parameters(eta, a), log = TRUE)))
}
# Written out, as flexsurv is not always to be had.
from_log_s <- function(log_s, log_hazard) list(log_s = log_s, log_f = function(...) log_s(...) + log_hazard(...))
family <- function(name) {
  switch(name,
    exponential = distribution(pexp, dexp, function(eta, a) list(exp(-eta))),
    weibull = distribution(pweibull, dweibull, function(eta, a) list(exp(-a), exp(eta))),
    lognormal = distribution(plnorm, dlnorm, function(eta, a) list(eta, exp(a))),
    loglogistic = list(log_s = function(t, eta, a) upper_tail(plogis, log(t), eta, exp(a)),
                       log_f = function(t, eta, a) dlogis(log(t), eta, exp(a), log = TRUE) - log(t)),
    gompertz = from_log_s(function(t, eta, a) -exp(eta) * if (a == 0) t else expm1(a * t) / a, function(t, eta, a) eta + a * t),
    piecewise = from_log_s(piecewise_log_s, function(t, eta, a) eta + c(0, a)[findInterval(t, c(0, option$cuts))])
  )
}

row_loglik <- function(name, eta, a) {
  log_s <- function(t, rows) family(name)$log_s(t[rows], eta[rows], a)
  value <- numeric(nrow(d))
  value[d$l > 0] <- log_s(d$l, d$l > 0)
  within <- d$l < d$u & d$u < Inf
  if (any(within)) value[within] <- value[within] + log(-expm1(log_s(d$u, within) - value[within]))
  exact <- d$l == d$u
  if (any(exact)) value[exact] <- family(name)$log_f(d$l[exact], eta[exact], a)
  if (late) value[d$entry > 0] <- value[d$entry > 0] - log_s(d$entry, d$entry > 0)
  value
}

# Gompertz's shape is per unit of time; every other parameter is a logarithm.
parameter_scale <- function(name, size) c(rep(1, size - 1), if (name == "gompertz") 1 / max(d$time) else 1)

# Central differences in eta and a, row by row, carried to the slopes by the chain rule.
differentiate <- function(name, Z, theta) {
  Z <- cbind(1, Z)
  eta <- drop(Z %*% head(theta, ncol(Z)))
  a <- unname(theta[-seq_len(ncol(Z))])
  k <- 1 + length(a)
  h <- 2e-4 * parameter_scale(name, k)
  step <- diag(h, k)
  at <- function(move) row_loglik(name, eta + move[1], a + move[-1])
  centre <- at(0 * h)
  up <- apply(step, 2, at)
  down <- apply(-step, 2, at)
  carriers <- c(list(Z), rep(list(matrix(1, nrow(Z))), k - 1))
  bend <- function(i, j) {
    own <- function(i) up[, i] + down[, i] - 2 * centre
    both <- if (i == j) 4 * own(i) else at(step[, i] + step[, j]) + at(-step[, i] - step[, j]) - 2 * centre
    crossprod(carriers[[i]], carriers[[j]] * d$w * (both - own(i) - own(j)) / (2 * h[i] * h[j]))
  }
  list(loglik = sum(d$w * centre),
       scores = do.call(cbind, lapply(1:k, function(i) carriers[[i]] * (up[, i] - down[, i]) / (2 * h[i]))),
       information = -do.call(rbind, lapply(1:k, function(i) do.call(cbind, lapply(1:k, bend, i = i)))))
}

maximise <- function(name, Z) {
  rate <- with(d, sum(w * died) / sum(w * (pmin(u, l + option$unit) - entry)))
  ancillary <- switch(name, exponential = 0, piecewise = length(option$cuts), 1)
  theta <- c(if (name %in% c("gompertz", "piecewise")) log(rate) else -log(rate), numeric(ncol(Z) + ancillary))
  known <- list()
  at <- function(theta) {
    if (!identical(theta, known$theta)) known <<- c(differentiate(name, Z, theta), list(theta = theta))
    known
  }
  loss <- function(theta) {
    eta <- drop(cbind(1, Z) %*% head(theta, 1 + ncol(Z)))
    min(-sum(d$w * suppressWarnings(row_loglik(name, eta, tail(theta, ancillary)))), Inf, na.rm = TRUE)
  }
  score <- function(theta) colSums(d$w * at(theta)$scores)
  theta <- nlminb(theta, loss, function(theta) -score(theta), function(theta) at(theta)$information,
                  scale = 1 / parameter_scale(name, length(theta)))$par
  theta + solve(at(theta)$information, score(theta), tol = 0)
}

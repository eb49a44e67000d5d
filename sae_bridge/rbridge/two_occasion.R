# Zaman's (2024) estimators, one line each, as functions of the direct quantities by area.

# A part with no weight may be missing.
blend <- function(weight, a, b) ifelse(weight == 0, 0, weight * a) + ifelse(weight == 1, 0, (1 - weight) * b)

# `q` holds F1, F2, Fc, R2, x1, x2 and xc as far as the method reads them. X is the auxiliary's known mean.
estimator <- function(method, q, alpha, psi, X, beta) {
  averaged <- function(older, newer) blend(alpha, older, newer)
  mix <- function(F, T) blend(psi, F, T)
  adjust <- if (endsWith(method, "ratio")) {
    function(F, x) ifelse(is.na(X / x) | Re(x) == 0 | X == 0, F, F * X / x)
  } else {
    function(F, x) ifelse(is.na(beta * (X - x)), F, F + beta * (X - x))
  }
  with(q, switch(
    sub("regression|ratio", "adjusted", method),
    "direct" = F2,
    "synthetic" = R2,
    "composite" = mix(F2, R2),
    "s1-direct" = Fc,
    "s2-direct" = averaged(F1, F2),
    "s2-synthetic" = averaged(F1, R2),
    "s2-composite" = averaged(F1, mix(F2, R2)),
    "s2-adjusted" = averaged(F1, adjust(F2, x2)),
    "s2-composite-adjusted" = averaged(F1, mix(F2, adjust(F2, x2))),
    "s3-adjusted" = adjust(averaged(F1, F2), averaged(x1, x2)),
    "s3-composite-adjusted" = mix(averaged(F1, F2), adjust(averaged(F1, F2), averaged(x1, x2))),
    "s4-adjusted" = adjust(Fc, xc),
    "s4-composite-adjusted" = mix(Fc, adjust(Fc, xc))
  ))
}

quantities_of <- function(method) {
  occasions <- switch(substr(method, 1, 2), s1 = , s4 = "c", s2 = , s3 = c("1", "2"), "2")
  adjusted <- grepl("regression|ratio", method)
  c(paste0("F", occasions), if (adjusted) paste0("x", if (startsWith(method, "s2")) "2" else occasions),
    if (!adjusted && !endsWith(method, "direct")) "R2")
}

# An area seen on one occasion takes that one, and an area with no direct part takes the other part.
weights_in_force <- function(method, q, alpha, psi) {
  unseen <- is.na(if (is.null(q$Fc)) q$F2 else q$Fc)
  alpha <- if (is.null(q$F1)) 0 * unseen else ifelse(is.na(q$F1), 0, ifelse(unseen, 1, alpha))
  if (startsWith(method, "s3")) unseen <- unseen & is.na(q$F1)
  list(alpha = alpha, psi = ifelse(unseen, 0, psi))
}

# The estimate, and its derivative with respect to each direct quantity.
linearise <- function(method, q, alpha, psi, X, beta) {
  weights <- weights_in_force(method, q, alpha, psi)
  f <- function(q) estimator(method, q, weights$alpha, weights$psi, X, beta)
  gradient <- sapply(names(q), simplify = FALSE, function(name) {
    slope <- complex_step(function(x) f(replace(q, name, list(x))), q[[name]], 1)
    ifelse(is.na(slope) | is.na(q[[name]]), 0, slope)
  })
  c(weights, list(value = f(q), gradient = gradient))
}

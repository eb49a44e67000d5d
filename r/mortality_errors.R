# Every design-based method's estimate, textbook variance, mean squared error and limits.
include("mortality_direct.R")
include("mortality_methods.R")

half_a_death_more <- function(rate, u) (rate + u / 2) / (1 + u)

# The two roots of (F - theta)^2 = z^2 (theta (1 - theta) u + b), and the root of the mean squared error.
honest_errors <- function(F, u, b, level) {
  k <- qnorm((1 + level) / 2)^2
  middle <- (F + k * u / 2) / (1 + k * u)
  half <- sqrt(pmax(middle^2 - (F^2 - k * b) / (1 + k * u), 0))
  shifted <- half_a_death_more(F, u)
  list(se = sqrt(pmin(shifted * (1 - shifted) * u + b, 1)), lower = pmax(middle - half, 0), upper = pmin(middle + half, 1))
}

quadratic_form <- function(g, covariance) {
  total <- 0
  for (a in names(g)) for (b in names(g)) total <- total + ifelse(g[[a]] * g[[b]] == 0, 0, g[[a]] * g[[b]] * covariance(a, b))
  pmax(total, 0)
}

# The weighted mean of gap^2 - variance (Zaman 2.28), given that it is positive.
mean_squared_bias <- function(gap, variance, weight, otherwise) {
  used <- !is.na(gap) & weight > 0
  if (!any(used)) return(otherwise)
  weight <- weight[used] / sum(weight[used])
  m <- sum(weight * (gap^2 - variance)[used])
  sigma <- sqrt(2 * sum(weight^2 * (variance[used] + max(m, 0))^2))
  if (sigma == 0) max(m, 0) else m + sigma * exp(dnorm(m / sigma, log = TRUE) - pnorm(m / sigma, log.p = TRUE))
}

# Returns `columns`, which gives a method's columns by area, and the pooled `correlation` of two quantities.
# `direct` comes from direct_quantities(); `areas` has region, as a number, and perhaps auxiliary_mean.
design_based <- function(sample, direct, areas, settings) {
  by_area <- function(name, field) if (name == "R2") direct$R2[[field]][areas$region] else direct[[name]][[field]]
  p <- if (is.na(direct$W2$value)) 0.5 else half_a_death_more(direct$W2$value, 1 / direct$W2$kish)

  remembered <- new.env()
  covariance <- function(a, b, kind = "taylor") {
    key <- paste(c(sort(c(a, b)), kind), collapse = " ")
    if (is.null(remembered[[key]])) {
      errors <- function(name) direct[[name]][[kind]][, if (name == "R2") areas$region else TRUE, drop = FALSE]
      remembered[[key]] <- if (kind == "errors") colSums(errors(a) * errors(b))
                           else taylor_covariance(sample$design, errors(a), errors(b), all(sample$fpc == 1))
    }
    remembered[[key]]
  }
  correlation <- function(a, b) {
    if (a == b) return(1)
    if (!direct[[a]]$varies || !direct[[b]]$varies) return(0)
    pooled <- function(a, b) sum(direct[[a]]$kish * direct[[b]]$kish * covariance(a, b))
    min(max(ratio_or(pooled(a, b), sqrt(pooled(a, a) * pooled(b, b))), -1), 1)
  }
  unit_variance <- function(g, field) {
    unit <- function(name) if (startsWith(name, "x")) direct[[name]]$pooled_variance / (p * (1 - p)) else by_area(name, field)
    rest <- 0
    if (!is.null(g$R2)) {
      share <- ratio_or(direct$F2$weight, by_area("R2", "weight"))
      rest <- g$R2^2 * pmax(unit("R2") - share^2 * unit("F2"), 0)
      g$F2 <- g$F2 + g$R2 * share
      g$R2 <- NULL
    }
    rest + quadratic_form(g, function(a, b) correlation(a, b) * sqrt(unit(a) * unit(b)))
  }

  delayedAssign("from_region", local({
    R2 <- by_area("R2", "value")
    variance <- R2 * (1 - R2) * unit_variance(list(F2 = 1 + 0 * R2, R2 = -1), "pooled_u")
    weight <- direct$F2$n * (direct$F2$n < by_area("R2", "n"))
    mean_squared_bias(direct$F2$value - R2, variance, weight, p * (1 - p)) * (tabulate(areas$region)[areas$region] > 1)
  }))
  delayedAssign("change", local({
    overall <- replace(c(direct$W1$value, direct$W2$value), is.na(c(direct$W1$value, direct$W2$value)), 0)
    sd <- sqrt(overall * (1 - overall))
    variance <- unit_variance(list(F1 = rep(sd[1], nrow(areas)), F2 = rep(-sd[2], nrow(areas))), "pooled_u")
    weight <- ratio_or(direct$F1$n * direct$F2$n, direct$F1$n + direct$F2$n)
    mean_squared_bias(direct$F1$value - direct$F2$value, variance, weight, diff(overall)^2)
  }))
  squared_bias <- function(g) {
    older <- g$F1
    if (!is.null(g$Fc)) {
      older <- g$Fc * ratio_or(vapply(direct$Fc$members, function(i) sum((direct$Fc$w[i])[!direct$newer[i]]), 0), direct$Fc$weight)
    }
    (if (is.null(g$R2)) 0 else g$R2^2 * from_region) + if (is.null(older)) 0 else older^2 * change
  }

  columns_of <- function(method) {
    q <- sapply(quantities_of(method), by_area, "value", simplify = FALSE)
    X <- areas$auxiliary_mean
    slope <- function(fitted_in) {
      if (endsWith(method, "regression")) direct[[paste0(fitted_in, if (is.null(q$Fc)) "2" else "c")]] + numeric(nrow(areas))
    }
    rates <- !startsWith(names(q), "x")
    at_p <- replace(q, rates, lapply(q[rates], function(rate) p + 0 * rate))
    expected <- replace(at_p, !rates, lapply(q[!rates], function(x) X + 0 * x))
    predicted_mse <- function(alpha, psi) {
      g <- linearise(method, expected, alpha, psi, X, slope("overall"))$gradient
      p * (1 - p) * unit_variance(g, "pooled_u") + squared_bias(g)
    }
    uses <- c(alpha = !is.null(q$F1), psi = grepl("composite", method))
    weights <- best_weights(settings[c("alpha", "psi")], uses, predicted_mse)

    beta <- slope(settings$slope)
    found <- linearise(method, q, weights$alpha, weights$psi, X, beta)
    g <- linearise(method, at_p, weights$alpha, weights$psi, X, beta, exact = TRUE)$gradient
    estimate <- ifelse(found$value < 1e-12, 0, pmin(found$value, 1))
    u <- pmin(unit_variance(g, "u"), 1)
    kind <- if (sample$jackknife) "errors" else "taylor"
    columns <- c(
      list(estimate = estimate, se_design = sqrt(quadratic_form(found$gradient, function(a, b) covariance(a, b, kind)))),
      honest_errors(estimate, u, squared_bias(g), settings$level), found[names(which(uses))],
      list(slope = beta, effective_n = if (method == "direct") 1 / u)
    )
    lapply(Filter(length, columns), function(column) ifelse(is.na(estimate), NA, column))
  }
  list(columns = columns_of, correlation = correlation)
}

# The weights as given. "auto" ones take turns to move to the bottom of the parabola that the MSE is in each.
best_weights <- function(given, uses, mse) {
  auto <- vapply(given, identical, NA, "auto")
  weights <- replace(given, auto, 0.5)
  for (round in 1:200) {
    before <- weights
    for (turn in rev(names(which(auto & uses)))) {
      at <- lapply(c(0, 0.5, 1), function(trial) do.call(mse, replace(weights, turn, trial)))
      bend <- at[[1]] - 2 * at[[2]] + at[[3]]
      lowest <- pmin(pmax(0.5 - (at[[3]] - at[[1]]) / (4 * bend), 0), 1)
      weights[[turn]] <- ifelse(bend > 5e-13 * at[[2]], lowest, weights[[turn]])
    }
    if (sum(auto & uses) < 2 || max(abs(unlist(Map(`-`, weights, before)))) < 1e-10) break
  }
  weights
}

# Direct estimates by area, by region or overall, with their design variances.
include("mortality_risk.R")
include("mortality_design.R")

ratio_or <- function(a, b, otherwise = 0) ifelse(is.na(b) | b == 0, otherwise, a / b)

# The weights after post-stratification, and each child's finite-population factor.
prepare_sample <- function(children, design, risk, settings) {
  sample <- list(children = children, design = design, risk = risk, jackknife = settings$variance_method == "jackknife",
                 weight = children$weight, fpc = rep(1, nrow(children)))
  if (!is.null(children$post_total)) {
    sample$post <- numbered(children$survey, children$post_stratum)
    estimated <- ave(children$weight * risk$in_period, sample$post, FUN = sum)
    sample$weight <- ratio_or(children$weight * children$post_total, estimated)
    # Each cluster's share of each post-stratum.
    sample$post_share <- cross_totals(ratio_or(children$weight * risk$in_period, estimated), design$cluster, design$count,
                                      sample$post, max(sample$post))
  }
  if (!is.null(children$population)) {
    n <- ave(risk$contributes + 0, children$survey, children$area, FUN = sum)
    N <- children$population * ifelse(children$by_area, 1, n / ave(risk$contributes + 0, children$survey, FUN = sum))
    sample$fpc <- pmin(pmax(ratio_or(N - n, N - 1), 0), 1)
  }
  sample
}

# A measure in each group, from the `rows` of a sample with the weights `w`. Errors are matrices of clusters by groups.
direct_estimates <- function(sample, measure, rows, w, group, groups) {
  design <- sample$design
  if (!is.null(sample$children$in_group)) rows <- rows & sample$children$in_group
  w <- w * rows * measure$contributes
  members <- split(which(rows), factor(group[rows], seq_len(groups)))
  total <- function(values) vapply(members, function(i) sum(values[i]), 0, USE.NAMES = FALSE)
  by_cluster <- function(values) cross_totals(values, design$cluster, design$count, group, groups)

  value <- vapply(members, function(i) if (any(w[i] > 0)) measure$value(i, w[i]) else NA, 0, USE.NAMES = FALSE)
  influence <- 0 * w
  for (i in members[!is.na(value)]) influence[i] <- measure$influence(i, w[i])
  z <- w * influence
  taylor <- by_cluster(z * sqrt(sample$fpc))
  if (!is.null(sample$post)) {
    share <- sample$post_share
    if (any(sample$fpc < 1)) {
      in_period <- sample$weight * sample$risk$in_period
      share <- cross_totals(in_period * sqrt(sample$fpc) / ave(in_period, sample$post, FUN = sum), design$cluster,
                            design$count, sample$post, max(sample$post))
    }
    taylor <- taylor - share %*% cross_totals(z, sample$post, max(sample$post), group, groups)
  }

  errors <- if (sample$jackknife) jackknife_errors(sample, measure, members, w, value) else taylor
  variance <- if (sample$jackknife) colSums(errors^2) else pmax(taylor_covariance(design, taylor, taylor, all(sample$fpc == 1)), 0)
  list(value = value, influence = influence, w = w, members = members, weight = total(w), errors = errors,
       variance = variance, n = total(w > 0), deaths = total(w > 0 & sample$risk$died))
}

# Drop each of a group's k clusters in turn, and post-stratify what is left.
jackknife_errors <- function(sample, measure, members, w, value) {
  cluster <- sample$design$cluster
  errors <- matrix(0, sample$design$count, length(members))
  for (g in which(!is.na(value))) {
    i <- members[[g]]
    k <- length(unique(cluster[i]))
    if (k == 1) next
    for (dropped in unique(cluster[i])) {
      left <- w[i] * (cluster[i] != dropped)
      if (!is.null(sample$post)) left <- ratio_or(left, round(1 - sample$post_share[dropped, sample$post[i]], 13))
      own <- i[cluster[i] == dropped & w[i] > 0]
      fpc <- mean(sqrt(sample$fpc[if (length(own)) own else i[w[i] > 0]]))
      errors[dropped, g] <- sqrt((k - 1) / k) * fpc * (value[g] - measure$value(i, left))
    }
  }
  errors
}

# Weighted least squares of each child's outcome, F + sum(w) dF/dw, on x. F moves only the intercept.
outcome_slope <- function(rate, x) {
  mapply(function(i, weight) {
    i <- i[rate$w[i] > 0 & !is.na(x[i])]
    if (length(unique(x[i])) < 2) return(NA)
    lm.wfit(cbind(1, x[i] - mean(x[i])), weight * rate$influence[i], rate$w[i])$coefficients[[2]]
  }, rate$members, rate$weight, USE.NAMES = FALSE)
}

# The direct quantities F1, F2, Fc, R2, x1, x2 and xc by area; W1, W2 and Wc for the whole sample; and the slopes.
# Each is computed when it is first used.
direct_quantities <- function(sample, areas) {
  children <- sample$children
  risk <- sample$risk
  newer <- children$survey == max(children$survey)
  repeated <- !newer & !is.na(children$id) & children$id %in% children$id[newer & risk$contributes]
  in_period <- function(values) ave(values * risk$in_period, children$survey, FUN = sum)
  occasions <- list("1" = list(rows = !newer, w = sample$weight), "2" = list(rows = newer, w = sample$weight),
                    c = list(rows = newer | !newer, w = ratio_or(sample$weight * in_period(1), in_period(sample$weight)) * !repeated))
  auxiliary <- weighted_mean(children$auxiliary, risk$contributes)
  groupings <- list(area = children$area, region = areas$region[children$area], whole = rep(1, nrow(children)))
  sizes <- list(area = nrow(areas), region = max(areas$region), whole = 1)

  found <- list2env(list(newer = newer))
  define <- function(name, value) delayedAssign(name, value, assign.env = found)
  lapply(names(occasions), function(t) {
    named <- function(letter) paste0(letter, t)
    by <- function(grouping, measure = risk) {
      direct_estimates(sample, measure, occasions[[t]]$rows, occasions[[t]]$w, groupings[[grouping]], sizes[[grouping]])
    }
    define(named("W"), by("whole"))
    define(named("F"), by("area"))
    define(named("R"), by("region"))
    define(named("x"), by("area", auxiliary))
    define(named("overall"), outcome_slope(found[[named("W")]], children$auxiliary))
    define(named("area"), outcome_slope(found[[named("F")]], children$auxiliary))
  })
  found
}

# Direct rates and their design errors by survey and survival, for mortality.R.

jackknife <- option$variance_method == "jackknife"

# Post-stratified totals as survey's own function of totals: the sum over post-strata of known size × total / size.
post_stratified <- function(sample, rows, weighted) {
  design <- sample$design
  by_post <- function(values, rows) cross_totals(values, design$cluster[rows], design$count, sample$post[rows], max(sample$post))
  sizes <- by_post(sample$weight * sample$risk$in_period, TRUE)
  h <- which(colSums(sizes) > 0)
  totals <- do.call(cbind, c(list(sizes[, h]), lapply(asplit(weighted, 2), function(values) by_post(values, rows)[, h])))
  colnames(totals) <- outer(h, c("m", colnames(weighted)), function(h, name) paste0(name, "_", h))
  sums <- sapply(colnames(weighted), simplify = FALSE, function(name) {
    str2lang(paste(sprintf("%.17g * %s_%d / m_%d", colSums(sizes)[h], name, h, h), collapse = " + "))
  })
  svycontrast(svytotal(totals, design$with_lone$survey), sums)
}

# A life table or a share is a function of weighted totals, so survey can find it and its error by itself.
by_survey <- function(sample, direct, post_strata) {
  risk <- sample$risk
  design <- sample$design
  counts <- cbind(risk$deaths, risk$exposure)
  colnames(counts) <- paste0(rep(c("d", "e"), each = length(risk$lived)), seq_along(risk$lived))
  surviving <- sprintf("(1 - d%1$d / e%1$d)^%2$.17g", seq_along(risk$lived), risk$lived)
  rate <- str2lang(paste("1 -", paste(surviving, collapse = " * ")))
  vapply(seq_along(direct$members), function(g) {
    i <- direct$members[[g]]
    if (is.na(direct$variance[g] + direct$value[g]) || direct$value[g] %in% 0:1) return(c(NA_real_, NA))
    weighted <- direct$w[i] * counts[i, , drop = FALSE]
    totals <- rowsum(weighted, design$cluster[i])
    if (jackknife) {
      if (!nrow(totals) %in% 2:1000) return(c(NA_real_, NA))
      clusters <- svydesign(~1, weights = rep(1, nrow(totals)), data = data.frame(totals))
      found <- withReplicates(as.svrepdesign(clusters, "JK1", mse = TRUE), function(w, data) {
        sums <- colSums(w * totals)
        deaths <- seq_along(risk$lived)
        eval(rate, as.list(replace(sums, deaths, pmin(sums[deaths], sums[-deaths]))))
      })
    } else if (post_strata) {
      found <- svycontrast(post_stratified(sample, i, weighted), rate)
    } else {
      found <- delta_method(design, totals, rate)
    }
    rate_and_error(found)
  }, numeric(2))
}

# A direct rate and its design error, from an independent package wherever one can give them.
direct_columns <- function(sample, direct) {
  risk <- sample$risk
  designed <- all(sample$design$with_lone$rows)
  # survey has no finite-population correction by area. Its derivatives for many post-strata take too long.
  has_error <- designed && is.null(children$population) && (is.null(sample$post) || !jackknife && max(sample$post) <= 12)
  found <- list(estimate = list(value = direct$value, source = ours),
                se_design = list(value = sqrt(direct$variance) + 0 * direct$value, source = ours))
  if (isTRUE(risk$by_survfit)) {
    found$estimate$source <- from_package("survival", "survfit")
    if (has_error && is.null(sample$post) && !jackknife) found$se_design$source <- from_package(c("survival", "survey"), c("survfit", "svytotal"))
  } else if (!is.null(risk$lived) && designed) {
    theirs <- by_survey(sample, direct, has_error && !is.null(sample$post))
    package <- from_package("survey", if (jackknife) "withReplicates" else c("svytotal", "svycontrast"))
    for (k in seq_len(1 + has_error)) {
      given <- is.finite(theirs[k, ])
      found[[k]] <- list(value = ifelse(given, theirs[k, ], found[[k]]$value), source = either(given, package, ours))
    }
  }
  found
}

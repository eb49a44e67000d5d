# The design of one or two surveys: which rows share a cluster, and survey's covariance of cluster totals.

numbered <- function(...) {
  key <- do.call(paste, lapply(list(...), function(part) match(part, unique(part))))
  match(key, unique(key))
}

# Gives one number to all the groups that a chain of shared `link` values joins.
joined <- function(group, link) {
  repeat {
    linked <- !is.na(link)
    lowest <- ave(replace(group, linked, ave(group[linked], link[linked], FUN = min)), group, FUN = min)
    if (all(lowest == group)) return(numbered(group))
    group <- lowest
  }
}

# `children` has survey (1 is the older), stratum, cluster and id, NA where the survey has none, and `designed`.
design_of <- function(children, revisited) {
  stratum <- numbered(children$survey, children$stratum)
  label <- ifelse(is.na(children$cluster), -seq_along(stratum), numbered(children$cluster))
  cluster <- numbered(stratum, label)
  matched <- !is.na(children$id) & children$id %in% children$id[duplicated(children$id)]
  if (revisited) {
    # A number that recurs across strata has its stratum in its label, perhaps in one survey alone.
    number <- sub(" in stratum .*", "", children$cluster)
    nested <- any(number != children$cluster) && !anyNA(children$stratum)
    cluster <- joined(cluster, if (nested) numbered(children$stratum, number) else label)
  }
  if (any(matched)) cluster <- joined(cluster, ifelse(matched, numbered(children$id), NA))
  if (revisited || any(matched)) stratum <- joined(stratum, cluster)
  clusters <- data.frame(stratum = stratum[match(seq_len(max(cluster)), cluster)], one = 1)
  clusters$designed <- clusters$stratum %in% stratum[children$designed]
  clusters$alone <- ave(clusters$one, clusters$stratum, FUN = sum) == 1
  part <- function(rows) {
    list(rows = rows, survey = if (any(rows)) svydesign(~1, strata = ~stratum, weights = ~one, data = clusters[rows, ]))
  }
  options(survey.lonely.psu = "adjust")
  list(cluster = cluster, count = nrow(clusters), with_lone = part(clusters$designed & nrow(clusters) > 1), without_lone = part(clusters$designed & !clusters$alone))
}

# A matrix of totals, with a row for each of `rows` and a column for each of `columns`.
cross_totals <- function(values, row, rows, column, columns) {
  cell <- row + rows * (column - 1)
  totals <- matrix(0, rows, columns)
  totals[unique(cell)] <- rowsum(as.numeric(values), cell, reorder = FALSE)
  totals
}

# The covariance of each column of cluster totals in A with the same column of B. A sample with no design has
# the plain sum of products. So has a lone cluster, by survey's own rule if the totals sum to 0, else by ours.
taylor_covariance <- function(design, A, B, sum_to_zero = TRUE) {
  part <- if (sum_to_zero && all(design$with_lone$rows)) design$with_lone else design$without_lone
  plain <- colSums(A[!part$rows, , drop = FALSE] * B[!part$rows, , drop = FALSE])
  if (is.null(part$survey)) return(plain)
  by_survey <- lapply(split(seq_len(ncol(A)), (seq_len(ncol(A)) - 1) %/% 20), function(j) {
    both <- vcov(svytotal(cbind(A[part$rows, j, drop = FALSE], B[part$rows, j, drop = FALSE]), part$survey))
    both[cbind(seq_along(j), length(j) + seq_along(j))]
  })
  plain + unlist(by_survey, use.names = FALSE)
}

# A rate by survey's delta method. It is a call on the columns of `sums`, whose rows are named by cluster.
delta_method <- function(design, sums, rate) {
  totals <- matrix(0, design$count, ncol(sums), dimnames = list(NULL, colnames(sums)))
  totals[as.integer(rownames(sums)), ] <- sums
  svycontrast(svytotal(totals, design$with_lone$survey), rate)
}

# A rate that survey found, and its error. In an area of one cluster the delta method's terms cancel, and leave
# rounding of either sign in place of 0. No survey is large enough for a true CV as small as 1e-5.
rate_and_error <- function(found) {
  variance <- c(vcov(found))
  c(coef(found), sqrt(ifelse(variance < (1e-5 * coef(found))^2, 0, variance)))
}

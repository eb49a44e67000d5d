# The risk of dying in a span of ages, from the children's rows. Each measure gives who `contributes`, who
# `died`, and two functions of some rows and their weights: the `value`, and each child's `influence`, dF/dw.

# A derivative by a step along the imaginary axis, which loses no digits.
complex_step <- function(f, x, direction) Im(f(x + 1e-40i * direction)) / 1e-40

weighted_mean <- function(y, contributes = TRUE) {
  contributes <- contributes & !is.na(y)
  y[!contributes] <- 0
  value <- function(rows, w) sum((w * y[rows])[contributes[rows]]) / sum(w[contributes[rows]])
  list(contributes = contributes, value = value,
       influence = function(rows, w) contributes[rows] * (y[rows] - value(rows, w)) / sum(w[contributes[rows]]))
}

# The DHS synthetic cohort, by month of birth. The period runs from tl to tu.
life_table <- function(children, from, to, tl, tu) {
  cuts <- c(0, 1, 3, 6, seq(12, to + 12, by = 12))
  bands <- subset(data.frame(a = head(cuts, -1), b = cuts[-1]), b > from & a < to)
  born <- children$birth
  died_at <- ifelse(children$event, children$time, Inf)
  by_band <- function(f) matrix(mapply(f, bands$a, bands$b), nrow(children))
  cohort <- function(a, b, last) {
    share <- (born >= tl - b & born < tl - a) / 2 + (born >= tl - a & born < tu - b) + (born >= tu - b & born < tu - a) * last
    share * (tu - tl >= b - a)
  }
  exposure <- by_band(function(a, b) (died_at >= a) * cohort(a, b, 1 / 2))
  # The share of the last cohort's deaths that came before the interview. DHS reports take it as a half.
  since <- children$interview - tu
  seen <- function(width) ifelse(since == 0 & tu - tl >= 60, 1 / 2, rowMeans(pmin(outer(since, seq_len(width), "+") / width, 1)))
  deaths <- by_band(function(a, b) (died_at >= a & died_at < b) * cohort(a, b, 1 / 2 / seen(b - a)))
  lived <- (pmin(bands$b, to) - bands$a) / (bands$b - bands$a)
  totals <- function(counts, rows, w) drop(w %*% counts[rows, , drop = FALSE])
  q <- function(rows, w) pmin(totals(deaths, rows, w) / totals(exposure, rows, w), 1)
  risk <- function(q) 1 - prod((1 - q)^lived)
  list(
    contributes = rowSums(exposure) > 0, died = rowSums(deaths) > 0, deaths = deaths, exposure = exposure, lived = lived,
    value = function(rows, w) if (anyNA(found <- q(rows, w))) NA else risk(found),
    influence = function(rows, w) {
      found <- q(rows, w)
      if (any(found > 1 - 1e-12)) return(0 * w)
      slope <- vapply(seq_along(found), function(band) complex_step(risk, found, seq_along(found) == band), 0)
      slope <- slope / totals(exposure, rows, w)
      drop(deaths[rows, , drop = FALSE] %*% slope - exposure[rows, , drop = FALSE] %*% (slope * found))
    }
  )
}

# P(T < to | T >= from) by survfit, and the influence by its infinitesimal jackknife.
kaplan_meier <- function(children, from, to, in_period) {
  contributes <- in_period & children$time >= from
  died <- contributes & children$event & children$time < to
  time <- pmin(children$time, to)
  curve <- function(rows, w) {
    used <- data.frame(time = time[rows], died = died[rows], w)[contributes[rows] & w > 0, ]
    # residuals() evaluates the call again, so the call must hold the data.
    do.call(survfit, list(Surv(time, died) ~ 1, data = used, weights = used$w, se.fit = FALSE, timefix = FALSE))
  }
  list(
    contributes = contributes, died = died, by_survfit = TRUE,
    value = function(rows, w) {
      if (any(died[rows] & w > 0)) 1 - min(curve(rows, w)$surv) else if (any(contributes[rows] & w > 0)) 0 else NA
    },
    influence = function(rows, w) {
      if (!any(died[rows] & w > 0)) return(0 * w)
      replace(0 * w, contributes[rows] & w > 0, -residuals(curve(rows, w), times = to, weighted = FALSE))
    }
  )
}

# Zaman's share: living children younger than the age are left out.
share_dead <- function(children, to, in_period) {
  contributes <- in_period & (children$event | children$time >= to)
  died <- contributes & children$event & children$time < to
  c(weighted_mean(died, contributes), list(died = died, deaths = died, exposure = contributes, lived = 1))
}

# F(to) - F(from), or that as a share of those who reach `from`.
between_ages <- function(early, late, conditional) {
  combined <- function(F) (F[2] - F[1]) / if (conditional) 1 - F[1] else 1
  both <- function(rows, w) c(early$value(rows, w), late$value(rows, w))
  list(
    contributes = early$contributes | late$contributes, died = late$died & !early$died,
    value = function(rows, w) {
      found <- combined(both(rows, w))
      if (!is.finite(found)) NA else if (abs(found) < 1e-12) 0 else found
    },
    influence = function(rows, w) {
      F <- both(rows, w)
      on_late <- complex_step(combined, F, 0:1) * late$influence(rows, w)
      found <- complex_step(combined, F, 1:0) * early$influence(rows, w) + on_late
      found * (abs(found) > 1e-12 * abs(on_late))
    }
  )
}

# `indicator` has start, end and conditional; `period` is Inf for all births.
risk_of <- function(children, indicator, measure, period, before = NULL, period_end = NULL) {
  end <- children$interview - c(before, 0)[1]
  if (!is.null(period_end)) end <- sum(c(12, 1) * as.numeric(strsplit(period_end, "-")[[1]])) - 12 * 1900
  tu <- pmin(end, children$interview)
  in_period <- is.na(children$birth) | (children$birth > end - period & children$birth <= tu)
  span <- function(from, to) {
    switch(measure, "life-table" = life_table(children, from, to, end - period, tu),
           km = kaplan_meier(children, from, to, in_period), ecdf = share_dead(children, to, in_period))
  }
  risk <- if (indicator$start == 0 || (indicator$conditional && measure != "ecdf")) span(indicator$start, indicator$end)
          else between_ages(span(0, indicator$start), span(0, indicator$end), indicator$conditional)
  c(risk, list(in_period = in_period))
}

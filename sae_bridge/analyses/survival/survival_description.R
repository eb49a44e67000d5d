# Deaths by group, Kaplan-Meier curves, medians, restricted means and log-rank tests, by survival and survey.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
need("survival")
include("survival_rows.R")

# survdiff() and residuals() take times within 1e-8 as tied. Only their order matters, so they get ranks.
times <- sort(unique(c(d$start, d$time)))
d <- transform(d, start = match(start, times), time = match(time, times))
survfit_reference <- from_package("survival", "survfit")

# A number with more than ten values is cut at its quartiles.
grouping <- function(i) {
  values <- evaluate_step(input$formula_variables$step[i], input$formula_steps, input$formula_data)[used]
  if (!option$quartiles[i]) return(as.integer(factor(values)))
  values <- as_number(values)
  cuts <- unique(pmin(quantile(values, 1:3 / 4, type = 1), max(values[values < max(values)])))
  findInterval(values, cuts, left.open = TRUE) + 1
}

# Under a design R holds each row's influence at each time, so above this many it takes only the times listed.
every_time <- is.null(design) || as.numeric(nrow(d)) * length(unique(d$time[d$died])) <= 5e6
if (!every_time) {
  not_checked(c("median lower", "median upper", "restricted se"), "R needs each row's influence at each time of death, and these are too many.")
}

# survfit()'s band. svykm()'s lies about exp(-H), where H is Nelson and Aalen's cumulative hazard.
log_band <- function(km, known, rows) {
  centre <- ifelse(km$surv[known] > 1e-12, km$surv[known], NA)
  spread <- km$std.err[known]
  if (!is.null(design)) {
    influence <- matrix(0, nrow(d), length(known))
    influence[rows, ] <- residuals(km, times = km$time[known], type = "cumhaz", weighted = FALSE)
    spread <- sqrt(diagonal_of_covariance(influence))
    centre <- ifelse(spread < 1e-12, NA, exp(-km$cumhaz[known]))
  }
  list(centre * exp(-z * spread), pmin(centre * exp(z * spread), 1))
}

diagonal_of_covariance <- function(values) {
  chunks <- split(seq_len(ncol(values)), seq_len(ncol(values)) %/% 100)
  unlist(lapply(chunks, function(at) diag(total_covariance(values[, at]))), use.names = FALSE)
}

# The curve at the times that Python lists: all of its deaths, or 250 of them under a design.
report_curve <- function(members) {
  rows <- which(members & at_risk)
  last <- c(surv = 1, lower = NA, upper = NA)
  half <- c(median = NA, lower = NA, upper = NA)
  area <- c(mean = option$horizon, se = NA)
  if (any(d$died[rows])) {
    # residuals() evaluates the call again, so the call must hold the rows themselves.
    km <- do.call(survfit, list(Surv(start, time, died) ~ 1, data = d[rows, ], weights = d$w[rows], id = rows,
                                robust = FALSE, timefix = FALSE))
    steps <- which(km$n.event > 0)
    listed <- if (is.null(design)) steps else steps[unique(round(seq(0, length(steps) - 1, length.out = min(250, length(steps))))) + 1]
    known <- if (every_time) steps else listed
    surv <- ifelse(km$surv[known] > 1e-12, km$surv[known], NA)
    widths <- diff(pmin(c(0, times[km$time[steps]], Inf), option$horizon))
    area[["mean"]] <- sum(widths * c(1, km$surv[steps]))
    se_reference <- survfit_reference
    if (is.null(design)) {
      se <- surv * km$std.err[known]
      remaining <- rev(cumsum(rev(widths[-1] * km$surv[steps])))
      area[["se"]] <- sqrt(sum(remaining^2 * diff(c(0, km$std.err[steps]^2)) * (0 * surv + 1), na.rm = TRUE))
    } else {
      influence <- matrix(0, nrow(d), length(known))
      influence[rows, ] <- residuals(km, times = km$time[known], weighted = FALSE)
      se <- 0 * surv + sqrt(diagonal_of_covariance(influence))
      se[se < 1e-12] <- NA
      if (every_time) area[["se"]] <- sqrt(total_covariance(influence %*% (widths[-1] * !is.na(surv))))
      se_reference <- from_package(c("survival", "survey"), c("survfit", "svytotal"))
    }
    if (isTRUE(area[["se"]] <= 1e-12 * option$horizon)) area[["se"]] <- NA
    power <- exp(-z * se / (surv * log(surv)))
    band <- data.frame(time = times[km$time[known]], surv = km$surv[known], se, lower = surv^power, upper = surv^(1 / power))
    if (option$textbook) band[c("lower", "upper")] <- log_band(km, known, rows)
    km$time <- times[km$time]
    half[] <- c(quantile(km, 0.5, conf.int = FALSE), band$time[match(TRUE, band$lower <= 0.5)], band$time[match(TRUE, band$upper <= 0.5)])
    band <- band[known %in% listed, ]
    report("curve time", band$time, echoed)
    report("curve survival", band$surv, survfit_reference, scale = 1)
    for (name in c("se", "lower", "upper")) report(paste("curve", name), band[[name]], se_reference)
    last <- band[nrow(band), ]
  }
  report("median median", half[["median"]], from_package("survival", "quantile"))
  for (name in c("lower", "upper")) report(paste("median", name), half[[name]], from_script("survival"))
  for (name in names(area)) report(paste("restricted", name), area[[name]], from_script("survival"))
  report("n", sum(members), from_script())
  report("deaths", sum(d$died[members]), from_script())
  report("share", mean(d$w * members), from_script())
  report("risk", 1 - last[["surv"]], survfit_reference, scale = 1)
  report("lower", 1 - last[["upper"]], survfit_reference, scale = 1)
  report("upper", 1 - last[["lower"]], survfit_reference, scale = 1)
}

# `compared` are the groups, but one, that have someone at risk at a death.
log_rank <- function(group, compared) {
  if (!length(compared)) return(list(chisq = NA_real_, reference = from_script()))
  G <- outer(group, compared, "==") * 1
  null <- coxph(Surv(start, time, died) ~ G + strata(base), d, w, at_risk, robust = FALSE, x = TRUE,
                control = coxph.control(iter.max = 0, timefix = FALSE))
  # Groups that are never at risk together have no test.
  if (any(diag(null$var) <= 0 | diag(null$var) > 1e9)) return(list(chisq = NA_real_, reference = from_script("survival")))
  if (is.null(design) && !late) {
    return(list(chisq = survdiff(Surv(time, died) ~ group + strata(base), d)$chisq, reference = from_package("survival", "survdiff")))
  }
  if (is.null(design)) {
    # survdiff() takes no late entry.
    slots <- unique(d[d$died & at_risk, c("time", "base")])
    parts <- Map(t = slots$time, base = slots$base, function(t, base) {
      risk <- d$start < t & d$time >= t & d$base == base
      dying <- risk & d$died & d$time == t
      share <- colMeans(G[risk, , drop = FALSE])
      list(u = colSums(G[dying, , drop = FALSE]) - sum(dying) * share,
           V = (diag(share, ncol(G)) - tcrossprod(share)) * sum(dying) * sum(risk & !dying) / max(sum(risk) - 1, 1))
    })
    total <- function(name) Reduce(`+`, lapply(parts, `[[`, name))
    return(list(chisq = quadratic_form(total("u"), total("V")), reference = from_script()))
  }
  scores <- 0 * G
  scores[at_risk, ] <- residuals(null, "score", weighted = FALSE)
  list(chisq = quadratic_form(colSums(d$w * scores), total_covariance(scores)),
       reference = from_package(c("survival", "survey"), c("coxph", "svytotal")))
}

report_curve(rep(TRUE, nrow(d)))
sees_a_death <- as.logical(ave(seq_len(nrow(d)), d$base, FUN = function(rows) {
  death_times <- sort(d$time[rows][(d$died & at_risk)[rows]])
  findInterval(d$time[rows], death_times) > findInterval(d$start[rows], death_times)
}))
members <- input$formula_terms[input$formula_terms$term > 0, ]
for (variables in split(members$variable, members$term)) {
  group <- as.integer(interaction(lapply(variables, grouping), drop = TRUE, lex.order = TRUE))
  for (g in sort(unique(group))) report_curve(group == g)
  compared <- sort(unique(group[sees_a_death]))[-1]
  with(log_rank(group, compared), {
    report("log-rank chisq", chisq, reference, scale = max(chisq, 1))
    report("log-rank p", pchisq(chisq, length(compared), lower.tail = FALSE), reference, scale = 1)
  })
}
finish()

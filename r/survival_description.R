# Deaths by group, Kaplan-Meier curves and log-rank tests, by survival and survey.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
need("survival")
include("survival_rows.R")

at_risk <- d$start < d$time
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

# The curve at the times that Python lists: all of its deaths, or 250 of them under a design.
report_curve <- function(members) {
  rows <- which(members & at_risk)
  last <- c(surv = 1, lower = NA, upper = NA)
  if (any(d$died[rows])) {
    # residuals() evaluates the call again, so the call must hold the rows themselves.
    km <- do.call(survfit, list(Surv(start, time, died) ~ 1, data = d[rows, ], weights = d$w[rows], id = rows,
                                robust = FALSE, timefix = FALSE))
    shown <- which(km$n.event > 0)
    if (!is.null(design)) shown <- shown[unique(round(seq(0, length(shown) - 1, length.out = min(250, length(shown))))) + 1]
    surv <- ifelse(km$surv[shown] > 1e-12, km$surv[shown], NA)
    se <- surv * km$std.err[shown]
    se_reference <- survfit_reference
    if (!is.null(design)) {
      influence <- matrix(0, nrow(d), length(shown))
      influence[rows, ] <- residuals(km, times = km$time[shown], weighted = FALSE)
      se <- 0 * surv + sqrt(diag(total_covariance(influence)))
      se[se < 1e-12] <- NA
      se_reference <- from_package(c("survival", "survey"), c("survfit", "svytotal"))
    }
    power <- exp(-z * se / (surv * log(surv)))
    report("curve time", times[km$time[shown]], survfit_reference)
    report("curve survival", km$surv[shown], survfit_reference, scale = 1)
    report("curve se", se, se_reference)
    report("curve lower", surv^power, se_reference)
    report("curve upper", surv^(1 / power), se_reference)
    last <- vapply(list(surv = km$surv[shown], lower = surv^power, upper = surv^(1 / power)), tail, 0, 1)
  }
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
  if (is.null(design) && !late) {
    return(list(chisq = survdiff(Surv(time, died) ~ group, d)$chisq, reference = from_package("survival", "survdiff")))
  }
  G <- outer(group, compared, "==") * 1
  if (is.null(design)) {
    # survdiff() takes no late entry.
    parts <- lapply(unique(d$time[d$died & at_risk]), function(t) {
      risk <- d$start < t & d$time >= t
      dying <- risk & d$died & d$time == t
      share <- colMeans(G[risk, , drop = FALSE])
      list(u = colSums(G[dying, , drop = FALSE]) - sum(dying) * share,
           V = (diag(share, ncol(G)) - tcrossprod(share)) * sum(dying) * sum(risk & !dying) / max(sum(risk) - 1, 1))
    })
    total <- function(name) Reduce(`+`, lapply(parts, `[[`, name))
    return(list(chisq = quadratic_form(total("u"), total("V")), reference = from_script()))
  }
  null <- coxph(Surv(start, time, died) ~ G, d, w, at_risk, robust = FALSE, x = TRUE,
                control = coxph.control(iter.max = 0, timefix = FALSE))
  scores <- 0 * G
  scores[at_risk, ] <- residuals(null, "score", weighted = FALSE)
  list(chisq = quadratic_form(colSums(d$w * scores), total_covariance(scores)),
       reference = from_package(c("survival", "survey"), c("coxph", "svytotal")))
}

report_curve(rep(TRUE, nrow(d)))
death_times <- sort(d$time[d$died & at_risk])
sees_a_death <- findInterval(d$time, death_times) > findInterval(d$start, death_times)
for (i in seq_len(nrow(input$formula_variables))) {
  group <- grouping(i)
  for (g in sort(unique(group))) report_curve(group == g)
  compared <- sort(unique(group[sees_a_death]))[-1]
  with(log_rank(group, compared), {
    report("log-rank chisq", chisq, reference, scale = max(chisq, 1))
    report("log-rank p", pchisq(chisq, length(compared), lower.tail = FALSE), reference, scale = 1)
  })
}
finish()

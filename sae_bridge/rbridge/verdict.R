with_commas <- function(n) formatC(n, format = "d", big.mark = ",")

# What a comparison proves, in the words of CrossCheck.verdict().
verdict <- function(rows, skipped) {
  left <- if (length(skipped)) sprintf("Not checked: %s.", paste(unique(skipped), collapse = "; "))
  if (!NROW(rows)) return(paste(c(left, "Nothing could be compared, so there is no agreement."), collapse = " "))
  theirs <- rows$agrees & rows$independent
  versions <- unlist(strsplit(sub(" \\(.*", "", unique(rows$reference[theirs])), ", ", fixed = TRUE))
  packages <- unique(sub(" .*", "", versions))
  named <- if (any(theirs)) sprintf(" (%s)", toString(packages[order(tolower(packages))])) else ""
  values <- paste(with_commas(nrow(rows)), ngettext(nrow(rows), "value", "values"))
  outcome <- if (!all(rows$agrees)) c(sprintf("R DISAGREES on %s of %s.", with_commas(sum(!rows$agrees)), values), left)
             else c(left, sprintf("R agrees on all %s%s.", values, if (length(left)) " that it compared" else ""))
  confirmed <- sprintf("Other people's packages%s confirm %s, and our own scripts %s.", named,
                       with_commas(sum(theirs)), with_commas(sum(rows$agrees & !theirs)))
  paste(c(outcome, confirmed), collapse = " ")
}

# A model matrix from a formula that came as tables. R's model.matrix() does the coding, on stand-in
# names, so no text of the user's is ever parsed.

formula_operations <- list(
  "+" = `+`, "-" = `-`, "*" = `*`, "/" = `/`, "^" = `^`, negate = `-`, "&" = `&`, "|" = `|`, "!" = `!`,
  "<" = `<`, "<=" = `<=`, ">" = `>`, ">=" = `>=`, "==" = `==`, "!=" = `!=`, I = identity, abs = abs,
  log = log, log2 = log2, log10 = log10, log1p = log1p, exp = exp, sqrt = sqrt, logit = qlogis
)

as_number <- function(x) {
  if (!is.factor(x)) return(x)
  x <- droplevels(x)
  as.numeric(sub("^True$", "1", sub("^False$", "0", levels(x))))[x]
}

# Levels as Python names them.
as_label <- function(x) {
  if (is.logical(x)) return(ifelse(x, "True", "False"))
  if (!is.numeric(x)) return(as.character(x))
  text <- sprintf("%.17g", x)
  for (form in c("%.16g", "%.15g")) {
    exact <- which(type.convert(sprintf(form, x), as.is = TRUE) == x)
    text[exact] <- sprintf(form, x[exact])
  }
  ifelse(x == round(x), sprintf("%.0f", x + 0), text)
}

evaluate_step <- function(i, steps, data) {
  step <- steps[i, ]
  if (step$op == "column") return(data[[match(step$text, names(data))]])
  if (step$op == "number") return(rep(step$number, nrow(data)))
  if (step$op == "text") return(step$text)
  operands <- lapply(na.omit(c(step$first, step$second)), evaluate_step, steps, data)
  with_text <- any(vapply(operands, is.character, NA))
  do.call(formula_operations[[step$op]], lapply(operands, if (with_text) as_label else as_number))
}

# Returns y (NULL without a response), X, `complete` (the rows that have every covariate) and `terms`
# (each term's columns of X, by its label). X has a row for each row of the data, and NA where a covariate
# is missing. Factor levels are those of the complete rows among `rows`. With intercept_column = FALSE,
# as for Cox, factors are coded as if there were an intercept, which is then left out.
read_formula <- function(name = "formula", rows = TRUE, intercept_column = TRUE) {
  part <- function(suffix) input[[paste0(name, "_", suffix)]]
  data <- part("data")
  variables <- part("variables")
  values <- lapply(variables$step, evaluate_step, part("steps"), data)
  response <- variables$kind == "response"
  y <- if (any(response)) as.numeric(as_number(values[[which(response)]]))
  values <- values[!response]
  complete <- Reduce(`&`, lapply(values, Negate(is.na)), rep(TRUE, nrow(data)))

  frame <- data.frame(row.names = seq_len(nrow(data)))
  shown <- c("(Intercept)" = "Intercept")
  for (i in seq_along(values)) {
    stand_in <- paste0("v", i)
    shown[stand_in] <- variables$label[i]
    if (variables$kind[i] == "number") {
      frame[[stand_in]] <- as.numeric(as_number(values[[i]]))
      next
    }
    levels <- sort(unique(values[[i]][rows & complete]))
    levels <- levels[order(!as_label(levels) %in% variables$reference[i])]
    frame[[stand_in]] <- factor(match(values[[i]], levels), seq_along(levels), paste0("_", seq_along(levels)))
    shown[paste0(stand_in, "_", seq_along(levels))] <- paste0(variables$label[i], "[", as_label(levels), "]")
  }

  members <- part("terms")
  intercept <- any(members$term == 0) || !intercept_column
  members <- members[members$term > 0, ]
  labels <- tapply(sprintf("v%d", members$variable), members$term, paste, collapse = ":")
  # Naming each variable and taking it out again fixes their order within an interaction.
  in_order <- sprintf("%1$s - %1$s", names(frame))
  model <- terms(reformulate(c("1", in_order, labels), intercept = intercept))
  X <- model.matrix(model, model.frame(model, frame, na.action = na.pass))
  assign <- attr(X, "assign")
  kept <- intercept_column | assign > 0
  readable <- function(names) {
    vapply(strsplit(names, ":", fixed = TRUE), function(pieces) paste(shown[pieces], collapse = ":"), "")
  }
  X <- matrix(X[, kept], nrow(data), dimnames = list(NULL, readable(as.character(colnames(X)[kept]))))
  terms <- lapply(seq_along(labels), function(term) which(assign[kept] == term))
  list(y = y, X = X, complete = complete, terms = setNames(terms, readable(attr(model, "term.labels"))))
}

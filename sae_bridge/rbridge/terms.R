# A model matrix from a formula that came as tables. R's model.matrix() does the coding, on stand-in
# names, so no text of the user's is ever parsed.

formula_operations <- list(
  "+" = `+`, "-" = `-`, "*" = `*`, "/" = `/`, "^" = `^`, negate = `-`, "&" = `&`, "|" = `|`, "!" = `!`,
  "<" = `<`, "<=" = `<=`, ">" = `>`, ">=" = `>=`, "==" = `==`, "!=" = `!=`, I = identity, abs = abs,
  log = log, log2 = log2, log10 = log10, log1p = log1p, exp = exp, sqrt = sqrt, logit = qlogis,
  ifelse = function(test, yes, no) as.numeric(ifelse(test, yes, no)), poly = identity, ns = identity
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

# The fixed arguments of a step, by R's names for them.
step_arguments <- function(i, steps) {
  own <- steps[which(steps$of == i), ]
  lapply(split(own, as.character(own$argument)), function(rows) {
    if (all(rows$op == "logical")) rows$number == 1 else if (all(is.na(rows$text))) rows$number else rows$text
  })
}

# R's own scale, cut, poly or ns, on the rows that the data's first column marks. The others get NA.
transformed <- function(op, x, given, data) {
  x <- as.numeric(as_number(x))
  known <- data[[1]] & (is.finite(x) | op == "cut" & !is.na(x))
  if (!is.null(given$probs)) given[[if (op == "cut") "breaks" else "knots"]] <- quantile(x[known], given$probs)
  given$probs <- NULL
  if (isTRUE(given$labels)) given$labels <- NULL
  if (!is.null(given$knots)) given$df <- NULL
  found <- do.call(switch(op, scale = scale, cut = cut, poly = poly, ns = natural_spline), c(list(x[known]), given))
  at <- match(seq_along(x), which(known))
  if (op %in% c("scale", "cut")) found[at] else unname(found[at, , drop = FALSE])
}

# Before 4.3, R leaves a knot that falls on the boundary there. Later versions move it inside, as we do.
natural_spline <- function(x, df = NULL, knots = NULL, Boundary.knots = range(x)) {
  ends <- sort(Boundary.knots)
  if (getRversion() < "4.3" && is.null(knots) && df > 1) {
    knots <- quantile(x[x >= ends[1] & x <= ends[2]], seq_len(df - 1) / df)
    for (end in ends) {
      others <- knots[knots != end]
      knots[knots == end] <- end + (others[which.min(abs(others - end))] - end) / 8
    }
  }
  suppressWarnings(splines::ns(x, df, knots, Boundary.knots = ends))
}

# For poly and ns this is the value of the argument: read_formula() makes their columns.
evaluate_step <- function(i, steps, data) {
  step <- steps[i, ]
  if (step$op == "column") return(data[[match(step$text, names(data))]])
  if (step$op == "number") return(rep(step$number, nrow(data)))
  if (step$op == "text") return(step$text)
  operands <- list()
  for (j in na.omit(c(step$first, step$second, step$third))) operands <- c(operands, list(evaluate_step(j, steps, data)))
  x <- operands[[1]]
  given <- step_arguments(i, steps)
  if (step$op == "is.na") return(is.na(x))
  if (step$op == "I" && steps$op[step$first] != "column") return(x)
  if (step$op == "%in%") {
    among <- (if (is.character(given$table)) as_label(x) else as_number(x)) %in% given$table
    return(replace(among, is.na(x) & !anyNA(given$table), NA))
  }
  if (step$op %in% c("scale", "cut")) return(transformed(step$op, x, given, data))
  with_text <- any(vapply(operands, is.character, NA))
  do.call(formula_operations[[step$op]], lapply(operands, if (with_text) as_label else as_number))
}

# The values of what expression_tables() sent, with 1 and 0 for a condition.
read_expression <- function(name) {
  steps <- input[[paste0(name, "_steps")]]
  as.numeric(as_number(evaluate_step(max(which(is.na(steps$of))), steps, input[[paste0(name, "_data")]])))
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
    op <- part("steps")$op[variables$step[i]]
    if (op %in% c("poly", "ns")) {
      basis <- transformed(op, values[[i]], step_arguments(variables$step[i], part("steps")), data)
      colnames(basis) <- paste0("_", seq_len(ncol(basis)))
      frame[[stand_in]] <- basis
      shown[paste0(stand_in, colnames(basis))] <- paste0(variables$label[i], seq_len(ncol(basis)))
      next
    }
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

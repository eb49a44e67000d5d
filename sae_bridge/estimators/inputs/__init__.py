"""From surveys and the user's tables to the arrays that the estimators take."""

# Write tests/fixtures/survey.csv and survey_expected.csv, from the project's root:
#   Rscript tools/survey_reference.R
# It needs R's survey package (Debian: r-cran-survey).
suppressMessages(library(survey))
set.seed(1)
n <- 240
data <- data.frame(stratum = rep(1:6, each = 40), psu = rep(1:4, each = 10, times = 6))
effect <- rep(rnorm(24, sd = 0.5), each = 10)
data$x1 <- round(rnorm(n) + effect, 3)
data$x2 <- round(rnorm(n) + data$stratum / 3, 3)
data$y <- round(data$x1 - 0.5 * data$x2 + effect + rnorm(n), 3)
data$b <- rbinom(n, 1, plogis(data$x1 - 0.5 * data$x2 + effect))
data$w <- round(100 * exp(0.3 * data$y + rnorm(n, sd = 0.3)))
write.csv(data, "tests/fixtures/survey.csv", row.names = FALSE, quote = FALSE)

designs <- list(
  weights = svydesign(~1, weights = ~w, data = data),
  strata = svydesign(~1, strata = ~stratum, weights = ~w, data = data),
  clusters = svydesign(~stratum, weights = ~w, data = data),
  both = svydesign(~psu, strata = ~stratum, weights = ~w, data = data, nest = TRUE)
)
rows <- list()
for (design in names(designs)) for (response in c("y", "b")) {
  family <- if (response == "y") gaussian() else quasibinomial()
  fit <- svyglm(reformulate(c("x1", "x2"), response), designs[[design]], family = family)
  rows[[length(rows) + 1]] <- data.frame(design, response, coef = coef(fit)[-1], se = SE(fit)[-1])
}
write.csv(do.call(rbind, rows), "tests/fixtures/survey_expected.csv", row.names = FALSE, quote = FALSE)

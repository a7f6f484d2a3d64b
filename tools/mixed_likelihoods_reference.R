# Write tests/fixtures/mixed_likelihoods.json: lme4's likelihoods, maximised over the variances,
# for the data of ordered_and_mixed.json.
# Run from the project's root: Rscript tools/mixed_likelihoods_reference.R
library(lme4)
d <- as.data.frame(jsonlite::read_json("tests/fixtures/ordered_and_mixed.json", TRUE)$data)
both <- function(full) list(
  loglik = c(logLik(full)), null = c(logLik(update(full, . ~ . - x1 - x2 - z))),
  aic_gain = AIC(update(full, . ~ . - z)) - AIC(full)
)
found <- list(
  gaussian = both(lmer(y ~ x1 + x2 + z + (1 | unit), d, REML = FALSE)),
  binary = both(glmer(case ~ x1 + x2 + z + (1 | unit), d, binomial)),
  counts = both(glmer(count ~ x1 + x2 + z + (1 | unit) + (1 | rater), d, poisson))
)
jsonlite::write_json(found, "tests/fixtures/mixed_likelihoods.json", digits = 10, auto_unbox = TRUE)

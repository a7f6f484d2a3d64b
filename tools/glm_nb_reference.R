# Reference values for tests/fitting/test_family_and_pool.py: MASS::glm.nb.
# Run from the project's root: Rscript tools/glm_nb_reference.R
set.seed(21)
d <- data.frame(a = round(rnorm(500), 3), b = round(rnorm(500), 3), e = round(runif(500, 0.5, 2), 3))
d$y <- rnbinom(500, size = 2, mu = d$e * exp(0.5 + 0.5 * d$a - 0.3 * d$b))
fit <- MASS::glm.nb(y ~ a + b + offset(log(e)), d)
jsonlite::write_json(
  list(data = as.list(d), coef = unname(coef(fit)[-1]), se = unname(sqrt(diag(vcov(fit)))[-1]),
       alpha = 1 / fit$theta, llf = as.numeric(logLik(fit)), aic = AIC(fit)),
  "tests/fixtures/glm_nb.json", auto_unbox = TRUE, digits = 10)

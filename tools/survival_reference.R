# Write tests/fixtures/survival.json: survival's coxph, survfit, cox.zph and clogit.
# Run from the project's root: Rscript tools/survival_reference.R
library(survival)
set.seed(21)
n <- 240
d <- data.frame(x1 = round(rnorm(n), 2), x2 = round(runif(n, -2, 2), 2), z = rbinom(n, 1, 0.4))
d$g <- sample(c("a", "b", "c"), n, TRUE)
d$centre <- sample(1:4, n, TRUE)
d$family <- sample(1:60, n, TRUE)
d$w <- round(runif(n, 0.5, 2), 2)
d$o <- round(rnorm(n, 0, 0.3), 2)
eta <- with(d, 0.7 * x1 - 0.4 * x2 + 0.5 * z + 0.4 * (g == "b"))
d$start <- sample(0:3, n, TRUE)
event <- ceiling(6 * rexp(n) / exp(eta))  # Whole numbers, so there are many ties.
censor <- sample(1:15, n, TRUE)
d$stop <- d$start + pmin(event, censor)
d$event <- as.integer(event <= censor)
d$set <- rep(1:48, rep(c(2, 3, 4, 5, 6, 10), 8))
d$case <- rbinom(n, 1, plogis(eta + rnorm(48)[d$set] - 0.3))

describe <- function(fit) list(
  coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik,
  aic = AIC(fit), bic = BIC(fit)
)
cox <- function(fit) {
  zph <- cox.zph(fit)$table
  c(describe(fit), list(
    martingale = unname(residuals(fit)), deviance = unname(residuals(fit, "deviance")),
    concordance = concordance(fit)$concordance, zph = unname(zph[, "chisq"]),
    survival = t(sapply(1:4, function(i) summary(survfit(fit, d[i, ]), times = c(2, 4, 7))$surv))
  ))
}
liver <- coxph(Surv(time, status == 2) ~ age + edema + log(bili) + log(albumin) + log(protime), pbc)
found <- list(
  data = d,
  efron = cox(coxph(Surv(stop, event) ~ x1 + x2 + z + g, d)),
  breslow = cox(coxph(Surv(stop, event) ~ x1 + x2 + z + g, d, ties = "breslow")),
  late = cox(coxph(Surv(start, stop, event) ~ x1 + x2 + z + g, d)),
  strata = cox(coxph(Surv(start, stop, event) ~ x1 + x2 + z + g + strata(centre), d)),
  offset = describe(coxph(Surv(stop, event) ~ x1 + x2 + z + g + offset(o), d)),
  robust = describe(coxph(Surv(stop, event) ~ x1 + x2 + z + g, d, robust = TRUE)),
  cluster = describe(
    coxph(Surv(start, stop, event) ~ x1 + x2 + z + g + strata(centre), d, cluster = family)
  ),
  weighted = describe(coxph(Surv(stop, event) ~ x1 + x2 + z + g, d, weights = w / mean(w))),
  matched = describe(clogit(case ~ x1 + x2 + z + g + strata(set), d)),
  # The Mayo Clinic's trial in primary biliary cirrhosis (Therneau and Grambsch, 2000).
  pbc_data = pbc[c("time", "status", "age", "edema", "bili", "albumin", "protime")],
  pbc = describe(liver)
)
jsonlite::write_json(found, "tests/fixtures/survival.json", digits = 10, dataframe = "columns", auto_unbox = TRUE, na = "null")

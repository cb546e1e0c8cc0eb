# Writes reference_r.json. Run from the project's root: Rscript tests/data/reference.R
suppressMessages({library(AER); library(sandwich); library(maxLik)})
d <- read.csv("cmlstats/datasets/mroz.csv")
d$w <- 1 + (seq_len(nrow(d)) %% 4) / 2
num <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
entry <- function(name, ...) {
  parts <- list(...)
  sprintf('  "%s": {\n%s\n  }', name,
          paste(sprintf('    "%s": %s', names(parts), sapply(parts, num)), collapse = ",\n"))
}
# survreg estimates log(sigma); its standard error is carried to sigma by the delta method.
se <- function(fit, V) sqrt(diag(V)) * c(rep(1, length(coef(fit))), fit$scale)
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 100)
fit <- tobit(hours ~ educ + exper + kidslt6, data = d, control = tight)
scores <- estfun(fit)
lagged <- function(j) crossprod(scores[-(1:j), ], scores[1:(nrow(d) - j), ])
meat <- crossprod(scores) + Reduce(`+`, lapply(1:4, function(j) (1 - j / 5) * (lagged(j) + t(lagged(j)))))
out <- entry("tobit", params = c(coef(fit), fit$scale), llnull = fit$loglik[1],
  opg = se(fit, vcovOPG(fit)),
  HC1 = se(fit, sandwich(fit) * nrow(d) / (nrow(d) - 5)),
  cluster = se(fit, vcovCL(fit, cluster = d$age, type = "HC1")),
  two_way = se(fit, vcovCL(fit, cluster = d[c("age", "unem")], type = "HC1", multi0 = FALSE)),
  HAC = se(fit, vcov(fit) %*% meat %*% vcov(fit)))
weighted <- tobit(hours ~ educ + exper + kidslt6, data = d, weights = w, control = tight)
out <- c(out, entry("tobit_sampling_weights", params = c(coef(weighted), weighted$scale),
  bse = se(weighted, crossprod(d$w * resid(weighted, "dfbeta"))), llf = weighted$loglik[2]))
bound <- tobit(hours ~ nwifeinc + educ + exper + expersq + age + kidslt6, data = d, control = tight)
out <- c(out, entry("tobit_mroz_bound", multiplier = -sum(estfun(bound)[, 1] * d$kidsge6)))
right <- tobit(hushrs ~ huseduc + husage, left = -Inf, right = 2500, data = d, control = tight)
out <- c(out, entry("tobit_right", params = c(coef(right), right$scale),
  bse = se(right, vcov(right)), llf = right$loglik[2]))
d$cap <- 1500 + 50 * d$educ
byrow <- survreg(Surv(ifelse(hours <= 0, NA, pmin(hours, cap)), ifelse(hours >= cap, NA, hours),
  type = "interval2") ~ educ + kidslt6, data = d, dist = "gaussian", control = tight)
out <- c(out, entry("tobit_limits_by_row", params = c(coef(byrow), byrow$scale),
  bse = se(byrow, vcov(byrow)), llf = byrow$loglik[2]))
groups <- survreg(Surv(hours, hours > 0, type = "left") ~ educ + kidslt6 + strata(city), data = d,
  dist = "gaussian", control = tight)
out <- c(out, entry("tobit_scale_by_city",
  params = c(coef(groups), groups$scale[1], diff(log(groups$scale))),
  bse = sqrt(diag(vcov(groups)))[1:3], llf = groups$loglik[2]))
workers <- subset(d, hours > 0)
X <- model.matrix(~ educ + kidslt6, workers); y <- workers$hours / 1000
truncated <- maxLik(function(p) dnorm(y, X %*% p[1:3], p[4], log = TRUE) -
  pnorm(X %*% p[1:3] / p[4], log.p = TRUE), start = c(1, 0, 0, 1), method = "BHHH",
  finalHessian = "BHHH", control = list(gradtol = 1e-8, tol = -1, reltol = -1, iterlim = 500))
out <- c(out, entry("truncated_thousands", params = coef(truncated), opg = stdEr(truncated),
  llf = logLik(truncated)))
versions <- sapply(c("AER", "survival", "sandwich", "maxLik"), function(p) paste(p, packageVersion(p)))
writeLines(sprintf('{\n  "source": "reference.R, with %s",\n%s\n}', paste(versions, collapse = ", "),
  paste(out, collapse = ",\n")), "tests/data/reference_r.json")

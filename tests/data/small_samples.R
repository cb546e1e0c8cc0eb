# Writes mtcars.csv, grunfeld.csv and small_samples.json. Run it in this folder.
library(clubSandwich)
data("Grunfeld", package = "AER")
cars <- mtcars[c("mpg", "wt", "hp", "am", "carb", "qsec")]
write.csv(cars, "mtcars.csv", row.names = FALSE, quote = FALSE)
write.csv(Grunfeld, "grunfeld.csv", row.names = FALSE, quote = FALSE)

reduced <- function(fit, cluster, shown, zero, type = "CR2") {
  variance <- vcovCR(fit, cluster, type = type)
  tests <- coef_test(fit, variance, coefs = shown)
  joint <- Wald_test(fit, constrain_zero(zero), variance, test = "HTZ")
  limits <- conf_int(fit, variance, coefs = shown)
  list(names = sub("(Intercept)", "Intercept", shown, fixed = TRUE), std_errors = tests$SE,
       df = tests$df_Satt, p_values = tests$p_Satt, lower = limits$CI_L, upper = limits$CI_U,
       zero = zero, F = joint$Fstat, df_denom = joint$df_denom, joint_p_value = joint$p_val)
}
errors <- function(fit) {
  sapply(c("HC2", "HC3"), function(t) unname(sqrt(diag(sandwich::vcovHC(fit, t)))), simplify = FALSE)
}
tight <- glm.control(1e-14, 100)
linear <- lm(mpg ~ wt + hp + am, cars)
slopes <- c("value", "capital")
curve <- nls(mpg ~ a + b / wt^c, cars, c(a = 4, b = 45, c = 1), nls.control(tol = 1e-7))
found <- list(
  source = paste("R", getRversion(), "with clubSandwich", packageVersion("clubSandwich"),
                 "and sandwich", packageVersion("sandwich"), "through small_samples.R"),
  rows = reduced(linear, 1:32, names(coef(linear)), c("hp", "am")),
  rows_hc3 = reduced(linear, 1:32, c("wt", "hp", "am"), c("hp", "am"), "CR3"),
  unequal = reduced(linear, cars$carb, c("wt", "hp", "am"), c("wt", "hp", "am")),
  firms = reduced(lm(invest ~ value + capital, Grunfeld), Grunfeld$firm,
                  c("(Intercept)", slopes), slopes),
  dummies = reduced(lm(invest ~ value + capital + firm, Grunfeld), Grunfeld$firm, slopes, slopes),
  logit = errors(glm(am ~ wt, binomial, cars, control = tight)),
  poisson = errors(glm(carb ~ wt + hp, poisson, cars, control = tight)),
  weighted = errors(lm(mpg ~ wt + am, cars, weights = hp)),
  nls = list(table = unname(coef(summary(curve))), scale = sigma(curve)^2)
)
jsonlite::write_json(found, "small_samples.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)

# Prints the figures that random_slopes.json has under "lmerTest". Run it from the top folder.
library(lmerTest)
d <- read.csv("cmlstats/datasets/sleep_study.csv")
d$odd <- d$subject %% 2
for (rows in list(d, d[d$days <= 3 + d$subject %% 7, ])) {
  fit <- lmer(reaction ~ days * odd + (days | subject), rows)
  cat(sprintf("%.8g", coef(summary(fit))[, c("Std. Error", "df")]), "\n")
}
oats <- read.csv("cmlstats/datasets/oats.csv")
fit <- lmer(oats ~ nitrogen + variety + (variety | block), oats, REML = FALSE,
            control = lmerControl(optimizer = "bobyqa"))
cat(sprintf("%.10g", logLik(fit)), "\n")
fit <- lmer(reaction ~ days + (days | subject), d, REML = FALSE,
            control = lmerControl(optimizer = "bobyqa"))
cat(sprintf("%.8g", unlist(ranef(fit)$subject[1, ])), sprintf("%.8g", sqrt(diag(attr(ranef(fit)$subject, "postVar")[, , 1]))), "\n")

# Writes correlated_residuals.json: nlme's fits with random effects and correlated residuals.
library(nlme)
library(jsonlite)

control <- lmeControl(tolerance = 1e-10, msTol = 1e-12, niterEM = 100, msMaxIter = 500, msMaxEval = 2000)
ovary <- as.data.frame(Ovary)
ovary$visit <- ave(ovary$Time, ovary$Mare, FUN = seq_along)
cycle <- follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)
weight <- as.data.frame(BodyWeight)
weight$Diet <- factor(weight$Diet)

described <- function(fit) {
  list(
    llf = as.numeric(logLik(fit)),
    coefficients = unname(fixef(fit)),
    errors = unname(sqrt(diag(vcov(fit)))),
    scale = fit$sigma^2,
    correlation = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)),
    lowest_effects = sort(ranef(fit, level = length(fit$groups))[[1]])
  )
}

fits <- list()
for (method in c("ML", "REML")) {
  fit <- function(...) described(lme(..., method = method, control = control))
  fits[[method]] <- list(
    ar1 = fit(cycle, ovary, ~ 1 | Mare, corAR1(form = ~ visit | Mare)),
    exponential = fit(cycle, ovary, ~ 1 | Mare, corExp(form = ~ Time | Mare)),
    nugget = fit(cycle, ovary, ~ 1 | Mare, corExp(c(0.1, 0.1), form = ~ Time | Mare, nugget = TRUE)),
    slope = fit(weight ~ Time * Diet, weight, ~ Time | Rat, corExp(form = ~ Time | Rat)),
    nested = fit(pixel ~ day + I(day^2), Pixel, ~ 1 | Dog / Side, corExp(form = ~ day | Dog / Side))
  )
}
fits$nlme <- as.character(packageVersion("nlme"))
write_json(fits, "correlated_residuals.json", digits = 12, auto_unbox = TRUE)

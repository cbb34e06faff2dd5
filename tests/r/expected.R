# Writes expected.json: independent fits of trial.csv, refitted without each cluster.
# Run from this folder: Rscript expected.R   (needs jsonlite, lme4, glmmTMB and geepack)
suppressMessages({library(jsonlite); library(lme4); library(glmmTMB); library(geepack); library(splines)})
trial <- read.csv("trial.csv")
trial <- trial[order(trial$cluster, trial$period), ]
trial$time <- factor(trial$period)
fixed <- "0 + factor(period) + trt + x1 + x2"
full <- function(outcome, random = "") as.formula(paste(outcome, "~", fixed, random))

# Each fitter returns coefficients, and a row's random variance under control and under treatment.
row_variance <- function(blocks) sapply(0:1, function(arm) sum(sapply(blocks, function(v) {
  if (any(grepl("^time", colnames(v)))) return(v[1, 1])
  z <- ifelse(colnames(v) == "trt", arm, 1)
  drop(z %*% v %*% z)
})))
by_lmer <- function(random, reml = TRUE) function(d) {
  m <- lmer(full("y", random), d, REML = reml, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-9)))
  list(beta = fixef(m), variance = row_variance(VarCorr(m)))
}
by_tmb <- function(outcome, random, family) function(d) {
  m <- glmmTMB(full(outcome, random), d, family, REML = family == "gaussian")
  list(beta = fixef(m)$cond, variance = row_variance(VarCorr(m)$cond))
}
by_geepack <- function(outcome, family, kind) function(d) {
  pairs <- do.call(rbind, lapply(split(d, d$cluster), function(one) {
    at <- combn(nrow(one), 2)
    period <- one$period[at[1, ]] == one$period[at[2, ]]
    person <- one$subject[at[1, ]] == one$subject[at[2, ]]
    switch(kind, exchangeable = cbind(period | TRUE), nested = cbind(period, !period),
           block = cbind(period, !period & !person, person)) + 0
  }))
  m <- geese.fit(model.matrix(full(outcome), d), d[[outcome]], d$cluster, family = get(family)(),
                 corstr = "userdefined", zcor = pairs, control = geese.control(epsilon = 1e-8, maxit = 60))
  list(beta = m$beta, variance = c(0, 0), alpha = unname(m$alpha))
}

effects <- function(d, fitter, outcome, family) {
  model <- fitter(d)
  mean_under <- function(arm) {
    eta <- drop(model.matrix(full(outcome), transform(d, trt = arm)) %*% model$beta)
    v <- model$variance[arm + 1]
    switch(family, gaussian = eta, poisson = exp(eta + v / 2), binomial = plogis(eta / sqrt(1 + 3 * v / pi^2)))
  }
  d$m0 <- mean_under(0); d$m1 <- mean_under(1)
  d <- d[ave(d$trt, d$period, FUN = var) > 0, ]
  count <- function(...) ave(d$trt, ..., FUN = length)
  omegas <- list(rep(1, nrow(d)), 1 / count(d$cluster), 1 / count(d$period), 1 / count(d$cluster, d$period))
  arm_mean <- function(w, arm, m) {
    own <- w * (d$trt == arm)
    correction <- ave(own * (d[[outcome]] - m), d$period, FUN = sum) / ave(own, d$period, FUN = sum)
    weighted.mean(m + correction, w)
  }
  structure(sapply(omegas, function(w) arm_mean(w, 1, d$m1) - arm_mean(w, 0, d$m0)), model = model)
}

case <- function(outcome, random, options, fitter, every = 1) {
  trial <- trial[trial$subject %% every == 0, ]
  family <- if (is.null(options$family)) "gaussian" else options$family
  whole <- effects(trial, fitter, outcome, family)
  left_out <- sapply(unique(trial$cluster), function(g) effects(trial[trial$cluster != g, ], fitter, outcome, family))
  model <- attr(whole, "model")
  list(formula = paste(outcome, "~", fixed, random), options = c(options, subject = "subject"), every = every,
       estimate = c(whole), se = apply(left_out, 1, sd) * (ncol(left_out) - 1) / sqrt(ncol(left_out)),
       coefficients = as.list(model$beta), random_variance = model$variance[2], alpha = I(c(numeric(), model$alpha)))
}
linear <- function(random, reml = TRUE) case("y", random, list(reml = reml), by_lmer(random, reml))
tmb <- function(outcome, random, family)
  case(outcome, random, list(family = family), by_tmb(outcome, gsub("ar1(period", "ar1(0 + time", random, fixed = TRUE), family))
# On every third person, since geepack is slow with large clusters.
gee <- function(outcome, family, kind)
  case(outcome, "", list(family = family, corstr = kind), by_geepack(outcome, family, kind), every = 3)

models <- suppressMessages(suppressWarnings(list(
  lmm_ml = linear("+ (1|cluster/period)", reml = FALSE),
  lmm_treatment = linear("+ (1 + trt|cluster)"),
  lmm_treatment_uncorrelated = linear("+ (1 + trt||cluster) + (1|cluster:period)"),
  lmm_by_arm = linear("+ (1|cluster) + (1|cluster:trt)"),
  lmm_block = linear("+ (1|cluster) + (1|cluster:period) + (1|subject)"),
  lmm_decay_intercept = tmb("y", "+ (1|cluster) + ar1(period|cluster)", "gaussian"),
  lmm_proportional_decay = tmb("y", "+ ar1(period|cluster) + ar1(period|subject)", "gaussian"),
  logistic_decay = tmb("event", "+ ar1(period|cluster)", "binomial"),
  logistic_treatment = tmb("event", "+ (1 + trt|cluster)", "binomial"),
  logistic_block = tmb("event", "+ (1|cluster) + (1|cluster:period) + (1|subject)", "binomial"),
  poisson_nested = tmb("visits", "+ (1|cluster) + (1|cluster:period)", "poisson"),
  poisson_decay = tmb("visits", "+ ar1(period|cluster)", "poisson"),
  poisson_person = tmb("visits", "+ (1|cluster) + (1|subject)", "poisson"),
  gee_nested = gee("y", "gaussian", "nested"),
  gee_block = gee("y", "gaussian", "block"),
  gee_logistic_nested = gee("event", "binomial", "nested"),
  gee_logistic_block = gee("event", "binomial", "block"),
  gee_poisson_exchangeable = gee("visits", "poisson", "exchangeable")
)))

formulas <- c(
  "y ~ 0 + factor(period) + factor(period):trt + x2", "y ~ trt*grade + factor(period) - 1",
  "y ~ x2:grade + trt + factor(period)", "y ~ 0 + x2:grade + factor(period) + trt",
  "y ~ (x1 + x2 + grade)^2 - x1:x2 + trt", "y ~ grade/x2 + trt + x1 %in% grade", "y ~ factor(x1):grade + trt",
  "y ~ trt + I(days > 40) + I(x2^2) + log(days) + sqrt(days) + exp(-x2)",
  "y ~ trt + ns(x2, df = 4) + bs(days, df = 5)", "y ~ trt*ns(x2, knots = c(-0.5, 0.5), Boundary.knots = c(-1, 1))",
  "y ~ trt + poly(days, 3) + scale(x2) + bs(x2, degree = 1, knots = 0)",
  "y ~ trt + ifelse(grade == \"low\", x2, 0) + pmin(days, 50) + I(days/(1 + x1)) + I(period %in% c(2, 4))",
  "log(days) ~ trt + x1 + I(2 * x1) + offset(x2)"
)
invisible(Sys.setlocale("LC_COLLATE", "C"))
trial$grade <- factor(trial$grade, c("high", "low", "Mid"))
coefficients <- lapply(setNames(nm = formulas), function(f) as.list(na.omit(coef(lm(as.formula(f), trial)))))
write_json(list(models = models, formulas = coefficients), "expected.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)

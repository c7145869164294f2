# R on the files of nhanes_shaped.py. Arguments: the folder, and "pack", "mortality" or "nlme".
if (!all(c("survey", "haven", "nlme", "jsonlite") %in% rownames(installed.packages()))) quit(status = 3)
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])

transport <- function(file) as.data.frame(haven::zap_formats(haven::read_xpt(file)))
workspace <- function(file) get(load(file))
deaths <- function(file) {
  read.fwf(file, c(6, -9, 1, -29, 3), col.names = c("SEQN", "MORTSTAT", "PERMTH_EXM"), na.strings = ".")
}
stacked <- function(pattern, read) {
  frames <- lapply(Sys.glob(pattern), read)
  do.call(rbind, lapply(frames, `[`, Reduce(intersect, lapply(frames, names))))
}
joined <- function(...) {
  beside <- function(left, right) merge(left, right[c("SEQN", setdiff(names(right), names(left)))], all.x = TRUE)
  recalls <- lapply(c("dr1tot_*", "dr2tot_*"), stacked, workspace)
  Reduce(beside, c(recalls, list(...)), stacked("DEMO_*", transport))
}

pack <- function() {
  for (file in Sys.glob("dr?tot_*.XPT")) {
    recall <- transport(file)
    save(recall, file = sub("XPT$", "rda", file), compress = "xz")
    unlink(file)
  }
}

# Three steps of a ladder and two subgroups, with both stages refitted in each jackknife replicate.
mortality <- function() {
  started <- proc.time()[["elapsed"]]
  people <- joined(stacked("BMX_*", transport), stacked("SMQ_*", transport), stacked("*_MORT_2015_*", deaths))
  people$smoking <- with(people, ifelse(SMQ020 == 2, "never", ifelse(SMQ040 == 3, "former", "current")))
  design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTDRD1, nest = TRUE, data = subset(people, WTDRD1 > 0))
  adults <- subset(as.svrepdesign(design, type = "JKn"), RIDAGEYR >= 20 & DR1DRSTZ == 1)
  calibrated <- function(terms, design) {
    withReplicates(design, function(weights, rows) {
      rows$w <- weights
      rows <- rows[weights > 0, ]
      calibration <- lm(reformulate(c("log(DR1TPOTA)", terms), quote(log(DR2TPOTA))), rows, weights = w)
      rows$potassium <- predict(calibration, rows)
      outcome <- reformulate(c("potassium", terms), quote(Surv(PERMTH_EXM, MORTSTAT)))
      coef(coxph(outcome, rows, weights = w / mean(w), robust = FALSE))[["potassium"]]
    })
  }
  first <- c("RIAGENDR", "RIDAGEYR", "factor(RIDRETH1)")
  second <- c(first, "factor(DMDEDUC2)", "smoking")
  third <- c(second, "BMXBMI")
  fits <- c(
    lapply(list(first, second, third), calibrated, adults),
    lapply(1:2, function(sex) calibrated(third[-1], subset(adults, RIAGENDR == sex)))
  )
  list(seconds = proc.time()[["elapsed"]] - started, se = sapply(fits, SE))
}

# The amount model alone, unweighted and at a fixed power: once whole, and once without each PSU.
nlme <- function() {
  adults <- subset(joined(), RIDAGEYR >= 20 & DR1DRSTZ == 1)
  days <- na.omit(do.call(rbind, lapply(1:2, function(day) {
    sodium <- adults[[sprintf("DR%dTSODI", day)]]
    weekend <- adults[[sprintf("DR%dDAY", day)]] %in% c(1, 6, 7)
    with(adults, data.frame(SEQN, RIDAGEYR, RIAGENDR, psu = 2 * SDMVSTRA + SDMVPSU, day, weekend, sodium))
  })))
  model <- I(sodium^0.3) ~ RIDAGEYR + RIAGENDR + day + weekend
  time <- system.time(
    for (dropped in c(0, unique(days$psu))) nlme::lme(model, days[days$psu != dropped, ], ~ 1 | SEQN, method = "ML")
  )
  list(seconds = time[["elapsed"]])
}

result <- get(arguments[2])()
if (length(result)) cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA))

# Writes the R fixtures beside it: Rscript make.R
# segments.xls, which R cannot write, is a sheet of two invented rows that test_tables.py lists.
segdata <- data.frame(
  Sample.Label = c("007", "1e3", "S\u00fcd"), Effort = c(10L, 8L, 9L), x = c(0.5, 10, 19), y = c(1, 2, 3),
  sea = factor(c("rough", "calm", NA), levels = c("rough", "calm")), ice = c(TRUE, FALSE, NA),
  depth = c(1.234, NA, 5.678), count = c(1L, NA, 3L), day = as.Date("2022-06-15") + 0:2
)
obsdata <- data.frame(object = 1:3, Sample.Label = factor(c("1e3", "007", "1e3")), distance = c(0.1, 0.2, 0.3))
class(obsdata) <- c("tbl_df", "tbl", "data.frame")
square <- function(at) structure(list(cbind(at + c(0, 1, 1, 0, 0), c(0, 0, 1, 1, 0)) * 1000), class = c("XY", "POLYGON", "sfg"))
cells <- data.frame(depth = c(5, 6))
cells$geom <- structure(
  list(square(500), square(501)), class = c("sfc_POLYGON", "sfc"),
  crs = structure(list(input = "EPSG:32633", wkt = "EPSG:32633"), class = "crs")
)
class(cells) <- c("sf", "data.frame")
study <- list(knots = cbind(y = c(3, 4), x = c(1, 2)), note = "a list")
helper <- function(x) x + 1
model <- lm(y ~ x, segdata)
save(segdata, obsdata, cells, study, helper, model, file = "workspace.RData")
saveRDS(segdata, "segments.rds", compress = "xz", version = 2)
obsdata_units <- data.frame(Variable = "distance", Units = "Kilometer")
save(obsdata_units, obsdata, file = "with_units.RData", compress = "bzip2")
nests <- structure(list(x = c(1, 2), y = c(3, 4)), class = "ppp")
plots <- setClass("SpatialPointsDataFrame", representation(data = "data.frame"))(data = data.frame(n = 1:2))
save(nests, plots, file = "no_tables.RData")

# Methods by which reticulate passes tables between R and densurf. r_session.py is the other half.
# They serve for the rest of the session, and define no name in the workspace.
local({
  python <- reticulate::import("densurf.tables.r_session", convert = FALSE)
  doubles <- function(x) writeBin(as.double(x), raw())

  pack <- function(x) {
    if (inherits(x, "sfc")) {
      crs <- sf::st_crs(x)
      shapes <- unname(unclass(sf::st_as_binary(sf::st_zm(x))))
      list(kind = "shapes", shapes = lapply(shapes, as.raw), crs = if (!is.na(crs)) crs$wkt)
    } else if (is.factor(x) || is.character(x)) {
      levels <- if (is.factor(x)) levels(x) else unique(x)
      levels <- levels[!is.na(levels)]
      kind <- if (is.factor(x)) "factor" else "text"
      list(kind = kind, values = doubles(match(x, levels)), levels = as.list(enc2utf8(levels)))
    } else if (inherits(x, "Date")) {
      list(kind = "time", values = doubles(as.double(x) * 86400), zone = "")
    } else if (inherits(x, "POSIXt")) {
      zone <- c(attr(x, "tzone"), "")[[1]]
      list(kind = "time", values = doubles(x), zone = if (nzchar(zone)) zone else "UTC")
    } else if (is.list(x)) {
      list(kind = "objects", objects = unname(unclass(x)))
    } else if (inherits(x, "integer64")) {
      pack(as.character(x))
    } else {
      list(kind = if (is.logical(x)) "logical" else if (is.integer(x)) "integer" else "number", values = doubles(x))
    }
  }

  unpack <- function(column, crs = NULL) {
    if (column$kind == "objects") return(as.list(column$objects))
    if (column$kind == "shapes") {
      if (!requireNamespace("sf", quietly = TRUE)) return(unlist(column$shapes))
      shapes <- structure(as.list(column$shapes), class = "WKB")
      return(sf::st_as_sfc(shapes, crs = if (is.null(crs)) NA else crs))
    }
    values <- readBin(column$values, "double", length(column$values) / 8)
    values[is.na(values)] <- NA
    levels <- as.character(unlist(column$levels))
    switch(column$kind,
      number = values,
      logical = values != 0,
      text = levels[values],
      factor = factor(levels[values], levels),
      time = as.POSIXct(values, origin = "1970-01-01", tz = "UTC")
    )
  }

  frame_to_python <- function(x, convert = FALSE) {
    columns <- as.list(x)
    if (inherits(x, "sf")) names(columns)[names(columns) == attr(x, "sf_column")] <- "geometry"
    wide <- vapply(columns, function(column) NCOL(column) > 1, logical(1))
    if (any(wide)) {
      stop("The column '", names(columns)[wide][[1]], "' holds a matrix. Give each of its columns a name.")
    }
    rows <- attr(x, "row.names")
    attrs <- c(attr(x, "densurf"), "{}")[[1]]
    frame <- python$frame_from_r(
      as.list(names(columns)), unname(lapply(columns, pack)), if (is.character(rows)) as.list(rows), attrs
    )
    assign("convert", convert, envir = as.environment(frame))
    frame
  }

  shapes_to_python <- function(x, convert = FALSE) {
    frame_to_python(sf::st_sf(geometry = sf::st_sfc(x)), convert)
  }

  frame_to_r <- function(x) {
    packed <- reticulate::py_to_r(python$frame_for_r(x))
    frame <- lapply(packed$columns, unpack, crs = packed$crs)
    rows <- if (length(packed$rows)) unlist(packed$rows) else seq_len(packed$length)
    frame <- structure(frame, names = unlist(packed$names), row.names = rows, class = "data.frame")
    if (any(vapply(frame, inherits, logical(1), "sfc"))) frame <- sf::st_as_sf(frame)
    attr(frame, "densurf") <- packed$attrs
    frame
  }

  vector_to_r <- function(x) {
    packed <- reticulate::py_to_r(python$vector_for_r(x))
    values <- unpack(packed)
    if (is.null(packed$shape)) stats::setNames(values, unlist(packed$labels)) else array(values, unlist(packed$shape))
  }

  # A result prints as its summary. An array is converted here only where reticulate cannot read NumPy's.
  reads_arrays <- reticulate::py_numpy_available()
  reticulate::register_class_filter(function(classes) {
    array <- !reads_arrays && "numpy.ndarray" %in% classes
    result <- startsWith(classes[[1]], "densurf.") && !"python.builtin.BaseException" %in% classes
    unique(c(if (array) "densurf.array", if (result) "densurf.result", classes))
  })
  registerS3method("print", "densurf.result", function(x, ...) {
    cat(reticulate::py_str(x), "\n", sep = "")
    invisible(x)
  })

  register <- function(generic, classes, method) {
    for (class in classes) registerS3method(generic, class, method, envir = asNamespace("reticulate"))
  }
  register("r_to_py", "data.frame", frame_to_python)
  register("r_to_py", c("sfc", "sfg"), shapes_to_python)
  register("r_to_py", "crs", function(x, convert = FALSE) reticulate::r_to_py(if (!is.na(x)) x$wkt, convert))
  register("py_to_r", "pandas.DataFrame", frame_to_r)
  register("py_to_r", c("pandas.Series", "densurf.array"), vector_to_r)
  register("py_to_r", "numpy.generic", function(x) reticulate::py_to_r(reticulate::py_call(reticulate::py_get_attr(x, "item"))))
})

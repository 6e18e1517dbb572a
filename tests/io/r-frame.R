# Writes r-frame.rda, a made-up table in the types that R's users have.
visits <- tibble::tibble(
  state = factor(c("é", NA, "b")),
  action = haven::labelled(c(2, 1, NA), c(fix = 1, wait = 2)),
  reward = c(TRUE, NA, FALSE),
  step = as.Date(c("2024-01-31", NA, "2024-02-01")),
  at = as.POSIXct("2024-01-31 10:00", tz = "Europe/Berlin"),
  scaled = scale(1:3)
)
helper <- function(x) x + 1
save(visits, helper, file = "r-frame.rda")

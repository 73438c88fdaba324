# Requests a second. The generators exit when the phases are over, and Compose starts them again.
phases:
  - seconds: 10m
    rates: {thumbnails: 8, search: 3, ocr: 0.5, translate: 0.3, speech: 0.2, reports: 0.2}
  - seconds: 10m
    rates: {thumbnails: 1, search: 3, ocr: 0.2, translate: 4, speech: 0.5, reports: 0.2}

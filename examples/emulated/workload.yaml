# Requests a second. Halfway through, ocr takes over from search.
phases:
  - seconds: 30
    rates: {search: 10, ocr: 0.5, speech: 0.5, reports: 0.2}
  - seconds: 30
    rates: {search: 0.5, ocr: 10, speech: 0.5, reports: 0.2}

"""Tables, figures, pages and dashboards. Reads results, computes none."""

"""The one reader of users' data: tables, formulas, and rows that are paired by label."""

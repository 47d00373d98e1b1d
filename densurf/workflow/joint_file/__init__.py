"""Run files of joint models: tables, terms, sources and quantities, all stated as data."""

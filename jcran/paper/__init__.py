"""The experiment of Zhou and Yu (2016): its settings, cases, figures and claims."""

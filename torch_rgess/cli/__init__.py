"""The Hydra command line. Nothing else imports this package."""

"""What people look at: figures, the HTML report, exports and MLflow."""

"""What is made from a result: images, measurements, plots and the report."""

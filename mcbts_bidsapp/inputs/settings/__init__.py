"""Protocol and priors files."""

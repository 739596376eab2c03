"""Methods that weigh and resample a population of particles."""

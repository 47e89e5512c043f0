"""The estimators and the scores of the study of Kadochnikova and Kadirkamanathan (2023)."""

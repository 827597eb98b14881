"""Check the climate in the inputs. docs/screening.md says what is checked, and what is not."""

"""What is made of Stokes Q, U and V: fractions, angles, and their pictures."""

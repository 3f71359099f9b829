"""Read files of electrode positions, as makers, programs and spreadsheets write them."""

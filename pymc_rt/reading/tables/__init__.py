"""The second stage: from text, a workbook or a DataFrame to named columns of text cells."""

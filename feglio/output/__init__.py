"""What a run hands back: charts and sentences in `figures`, the result folder in `results`, and pages in `report`."""

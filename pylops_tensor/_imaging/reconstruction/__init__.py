"""The patch prior under any operator."""

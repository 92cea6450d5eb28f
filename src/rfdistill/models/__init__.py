"""diffusers U-Nets as velocity fields: building, loading, checking and exporting."""

"""Link-formation games of incomplete information (Leung 2013; Comola and Dekel 2026)."""

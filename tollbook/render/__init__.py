"""Tables, documents and figures as text, for every command."""

"""A Streamlit app. Its button works only while its WebSocket does."""

import os

import streamlit

streamlit.title(os.environ["TITLE"])
clicks = streamlit.session_state.get("clicks", 0) + streamlit.button("Count")
streamlit.session_state["clicks"] = clicks
streamlit.write(f"{clicks} clicks")

"""An empty FastAPI route that reads its body, under the same server. It takes `jodest`'s arguments."""

import sys

import uvicorn
from fastapi import FastAPI, Request, Response

app = FastAPI()


@app.post("/v1/detectors/{name}/detect")
async def detect(name: str, request: Request) -> Response:
    await request.body()
    return Response(b"{}", media_type="application/json")


@app.get("/readyz")
async def ready() -> Response:
    return Response()


if __name__ == "__main__":
    port = int(sys.argv[sys.argv.index("--port") + 1])
    uvicorn.run(
        app, port=port, access_log=False, proxy_headers=False, server_header=False, timeout_keep_alive=75
    )

"""Registering a valuation file's two deployments, and running what is scheduled on them."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import UUID

import httpx
from prefect import Flow, get_client
from prefect.client.schemas.actions import DeploymentUpdate
from prefect.deployments.runner import RunnerDeployment
from prefect.runner import Runner
from prefect.schedules import Cron, Schedule
from prefect.types.entrypoint import EntrypointType

from ultimo.flows.catching_up import catch_up
from ultimo.flows.deployments import quarter_end, rerun
from ultimo.tasks.errors import InputError
from ultimo.tasks.schedule import Calendar

_POLL_SECONDS = 2
_UPKEEP_SECONDS = 30


@dataclass
class Deployments:
    """The deployments of a valuation file, as ``calendar`` last read it."""

    file: Path
    store: Path
    calendar: Calendar

    def scheduled(self) -> RunnerDeployment:
        """Describe the deployment that values each quarter when it falls due."""
        cron = Cron(self.calendar.cron, timezone=self.calendar.schedule.time_zone)
        return self._of(quarter_end, cron)

    def ad_hoc(self) -> RunnerDeployment:
        """Describe the deployment that has no schedule, and is run from a form."""
        return self._of(rerun)

    async def fit_form(self, ad_hoc: UUID) -> None:
        """Give the form plain fields in place of "a value or None", and the file's own choices."""
        form, settings = rerun.parameters.model_copy(deep=True), self.calendar.settings
        for field in form.properties.values():
            if kinds := field.pop("anyOf", None):
                field.update(kinds[0])
                del field["default"]
        form.properties["products"]["items"]["enum"] = list(settings.products)
        if settings.stresses:
            form.properties["stress"]["enum"] = list(settings.stresses)
        update = DeploymentUpdate(parameter_openapi_schema=form.model_dump_for_openapi())
        async with get_client() as client:
            await client.update_deployment(ad_hoc, update)

    def _of(self, flow: Flow[..., Any], schedule: Schedule | None = None) -> RunnerDeployment:
        return RunnerDeployment.from_flow(
            flow,
            self.calendar.settings.name,
            schedule=schedule,
            parameters={"file": str(self.file), "store": str(self.store)},
            description=(flow.description or "").partition("\nArgs:")[0],
            entrypoint_type=EntrypointType.MODULE_PATH,
        )

    async def reload_file(self) -> None:
        """Take up an edited schedule, product or stress. A faulty file is for a run to report."""
        with suppress(InputError):
            old, new = self.calendar, Calendar.of(self.file)
            if new != old and new.settings.name == old.settings.name:
                edited = Deployments(self.file, self.store, new)
                await edited.fit_form(await edited.ad_hoc().aapply())
                if new.schedule != old.schedule:
                    await edited.scheduled().aapply()
                self.calendar = new

    async def catch_up(self, scheduled: UUID, *, is_restart: bool) -> None:
        """Schedule the quarters that were missed, and tell the operator of each."""
        for quarter in await catch_up(scheduled, self.calendar, self.store, is_restart=is_restart):
            print(f"Catching up on {quarter}, which has no official version.", flush=True)

    async def run(self, notice: str, check: Callable[[], None]) -> None:
        """Serve until Ctrl-C or SIGTERM, or until ``check`` raises.

        Each deployment has a runner of its own with one run at a time, so that quarters are valued
        in order, and a quarter that waits for its input does not hold up the reruns.
        """
        runners = [
            Runner(None, _POLL_SECONDS, prefetch_seconds=0, limit=1, pause_on_shutdown=False)
            for _ in range(2)
        ]
        scheduled = await runners[0].aadd_deployment(self.scheduled())
        await self.fit_form(await runners[1].aadd_deployment(self.ad_hoc()))
        await self.catch_up(scheduled, is_restart=True)
        tasks = [asyncio.create_task(runner.start()) for runner in runners]
        while not all(r.started for r in runners) and not any(task.done() for task in tasks):
            await asyncio.sleep(0.05)
        signals: list[int] = []
        for number in (signal.SIGINT, signal.SIGTERM):  # in place of each runner's own handler
            signal.signal(number, lambda received, _: signals.append(received))
        upkeep = asyncio.create_task(self._keep_up(scheduled))
        print(notice, flush=True)
        try:
            while not signals and not any(task.done() for task in (*tasks, upkeep)):
                await asyncio.sleep(0.2)
                check()
        finally:
            upkeep.cancel()
            await asyncio.gather(*(runner.astop() for runner in runners if runner.started))
            await asyncio.gather(*tasks)
        with suppress(asyncio.CancelledError):
            await upkeep

    async def _keep_up(self, scheduled: UUID) -> None:
        """Every half minute, take up edits to the file and look for missed quarters."""
        while True:
            await asyncio.sleep(_UPKEEP_SECONDS)
            try:
                await self.reload_file()
                await self.catch_up(scheduled, is_restart=False)
            except (httpx.HTTPError, OSError) as error:
                print(f"The schedule could not be checked this time: {error}", flush=True)

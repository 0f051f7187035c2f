"""Making up for quarters that fell due during an outage; Prefect schedules only one ahead."""

import datetime
from pathlib import Path
from uuid import UUID

from prefect import get_client
from prefect.client.schemas.filters import DeploymentFilter, DeploymentFilterId
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.states import Scheduled

from ultimo.tasks.schedule import Calendar

# A run in any other state when serving starts was cut short by the outage.
_SETTLED = (StateType.SCHEDULED, StateType.COMPLETED, StateType.FAILED)


async def catch_up(
    deployment_id: UUID, calendar: Calendar, store: Path, *, is_restart: bool
) -> list[datetime.date]:
    """Schedule each quarter that is owed and has no flow run, and return those quarter ends.

    Each is scheduled for the time when it fell due. After a restart, a run that was under way no
    longer counts, as the outage has cut it short.
    """
    now = datetime.datetime.now(datetime.UTC)
    async with get_client() as client:
        deployment = await client.read_deployment(deployment_id)
        is_active = not deployment.paused and any(each.active for each in deployment.schedules)
        owed = calendar.owed(store, deployment.created or now, now)
        if not (is_active and owed):
            return []
        own = DeploymentFilter(id=DeploymentFilterId(any_=[deployment_id]))
        runs: list[FlowRun] = []
        while page := await client.read_flow_runs(deployment_filter=own, offset=len(runs)):
            runs += page
        covered = {
            _date_of(run, calendar) for run in runs if not is_restart or run.state_type in _SETTLED
        }
        missed = [quarter for quarter in owed if quarter.isoformat() not in covered]
        for quarter in missed:
            await client.create_flow_run_from_deployment(
                deployment_id,
                parameters={"date": quarter.isoformat()},
                state=Scheduled(scheduled_time=calendar.due(quarter)),
            )
    return missed


def _date_of(run: FlowRun, calendar: Calendar) -> str:
    """Return the date that a flow run values: its parameter, or else that of its schedule."""
    scheduled = run.expected_start_time
    return str(run.parameters.get("date") or (scheduled and calendar.quarter_at(scheduled)))

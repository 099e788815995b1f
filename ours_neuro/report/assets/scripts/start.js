// Open the report, once all its parts are listening.

followFiledDecisions();
relist();
announce("decided");
followAddress();
if (currentTab === null) showTab("summary");

byId("message").lastElementChild.onclick = () => (byId("message").hidden = true);

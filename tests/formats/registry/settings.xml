<!-- Apicurio's POMs name other repositories, but all that is needed is in Central. An empty folder stands in for them. -->
<settings>
  <mirrors>
    <mirror>
      <id>only-central</id>
      <mirrorOf>*,!central</mirrorOf>
      <url>file://${user.dir}/no-repository</url>
    </mirror>
  </mirrors>
</settings>
